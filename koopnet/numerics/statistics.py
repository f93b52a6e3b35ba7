"""The error of a mean over frames that follow one another."""

import math
from collections.abc import Sequence

import numpy as np


def correlation_factor(series: Sequence[float]) -> float:
    """How many times larger the error of the mean is than that of independent values.

    The autocorrelation time is summed over Geyer's initial positive sequence, in Statistical
    Science 7, 473 (1992). At least two of the values count as independent.
    """
    n, offsets = len(series), np.array(series) - np.mean(series)
    if n < 3 or not offsets.any():
        return 1.0
    correlations = np.correlate(offsets, offsets, "full")[n - 1 :] / (offsets @ offsets)
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(1)
    time = np.clip(2 * pairs[np.cumprod(pairs > 0, dtype=bool)].sum() - 1, 1, n / 2)
    # Correlated values also scatter less about their own mean than about the true one.
    return math.sqrt(time * (n - 1) / (n - time))
