"""What predicting α saved a run, judged by the time that its own labels took."""

from collections.abc import Sequence

import pandas as pd
from torch import Tensor

from koopnet.runtime.progress import duration

_SCREENING, _LEARNING = ["uncoupled", "response"], ["descriptors", "learning"]


def seconds_saved(times: pd.DataFrame, alphas: Sequence[Tensor]) -> float | None:
    """:func:`saved_with`, from each snapshot's α, with NaN where it was predicted."""
    return saved_with(times, [float(one.isfinite().double().mean()) for one in alphas])


def saved_with(times: pd.DataFrame, shares: Sequence[float]) -> float | None:
    """Against computing every α and learning nothing. Without any label there is no telling.

    Args:
        times: A row for each snapshot, and a column for each step.
        shares: Of each snapshot's orbitals, that which was labelled.
    """
    whole = (labelled := pd.Series(shares, times.index)) == 1
    if whole.all() or not labelled.any():
        return 0.0 if whole.all() else None
    screening = times.reindex(columns=_SCREENING).fillna(0)
    if whole.any():
        saved = (screening[whole].sum(axis=1).mean() - screening[~whole].sum(axis=1)).sum()
    else:  # the preparation, which is a part of "uncoupled", does not grow with the labels
        saved = screening["response"].sum() * (1 / labelled.mean() - 1)
    return round(float(saved - times.reindex(columns=_LEARNING).sum().sum()), 2)


def saving_sentence(saved: float | None, times: pd.DataFrame, work: str = "the run") -> str:
    if saved is None:
        return "No α was computed, so the time that predicting them saved is not known."
    spent = float(times.sum().sum())
    took = f"{work} took {duration(spent)}, and computing every α would take about"
    if saved <= 0:
        return f"Predicting saved no time: {took} {duration(spent + saved)}."
    return f"Predicting saved {saved / (spent + saved):.0%}: {took} {duration(spent + saved)}."


def screening_sentence(times: pd.DataFrame) -> str:
    """The sentence on the time of a run that computed every α."""
    share = times.reindex(columns=_SCREENING).sum().sum() / times.sum().sum()
    return f"They took {share:.0%} of the time, which is the most that predicting them could save."
