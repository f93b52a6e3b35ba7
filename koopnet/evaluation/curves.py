"""Learning curves."""

import copy
from collections.abc import Iterable, Iterator

import pandas as pd

from koopnet.data import OrbitalDataset
from koopnet.evaluation.metrics import Errors, dataset_errors, leave_out, summarize, with_any_label
from koopnet.models import Learner
from koopnet.models.model import device_for
from koopnet.runtime.errors import KoopnetError


def learning_curve(
    learner: Learner,
    training: OrbitalDataset,
    test: OrbitalDataset,
    sizes: Iterable[int] | None = None,
    device: str = "cpu",
) -> pd.DataFrame:
    """The errors on ``test`` after training on the first few snapshots of ``training``.

    Each row is one size, ``n_train``. Each quantity has the columns ``_mae``, ``_max`` and
    ``_spread``: the standard deviation of the mean absolute error over the test snapshots.
    """
    return pd.DataFrame(row for row, _ in curve_fits(learner, training, test, sizes, device))


def curve_fits(
    learner: Learner,
    training: OrbitalDataset,
    test: OrbitalDataset,
    sizes: Iterable[int] | None,
    device: str,
) -> Iterator[tuple[dict[str, float], Learner]]:
    """Each row of the :func:`learning_curve`, with the fitted learner behind it."""
    test = leave_out(with_any_label(test), {info.placement for info in training.snapshots})
    if len(test) == 0:
        raise KoopnetError("a learning curve needs labelled test snapshots")
    where = device_for(learner, device)
    training, local = training.detach().to(where), test.to(where)
    for size in default_sizes(len(training.snapshots)) if sizes is None else sizes:
        fitted = copy.deepcopy(learner).fit(training.split(size)[0])
        yield curve_row(size, dataset_errors(test, fitted.predict(local))), fitted


def default_sizes(largest: int) -> list[int]:
    steps = [1, 2, 3, 5, 7, *(digit * 10**power for power in range(1, 6) for digit in (1, 2, 5))]
    return [size for size in steps if size < largest] + [largest]


def curve_row(size: int, errors: list[Errors]) -> dict[str, float]:
    row: dict[str, float] = {"n_train": size}
    for name, entry in summarize(errors).items():
        each = pd.Series([float(e[name].abs().mean()) for e in errors if name in e])
        row |= {
            f"{name}_mae": entry["mae"],
            f"{name}_max": entry["max"],
            f"{name}_spread": each.std(ddof=0),
        }
    return row
