"""How ``run`` gets its α: by computing all of them, or by learning most."""

from typing import NamedTuple

from koopnet.engine.calculation import SMALL
from koopnet.labelling.surrogate import Surrogate

LABELLED = 3  # snapshots


class Route(NamedTuple):
    """How many snapshots are labelled, what predicts the rest, and a reason for the user."""

    n_labelled: int | str
    surrogate: Surrogate
    reason: str = ""


def choose_route(
    n_labelled: int | str, surrogate: Surrogate, electrons: int, must_learn: bool
) -> Route:
    """Choose what the user left open. Whoever picks a learner or descriptor wants it used.

    Args:
        n_labelled: A number of snapshots, ``all`` or ``auto``.
        surrogate: It will predict the other snapshots.
        electrons: The valence electrons of a snapshot.
        must_learn: Whether a tolerance is given, or the run has predicted snapshots already.
    """
    usual, size = 0 if surrogate.checkpoint else LABELLED, f"{electrons} valence electrons"
    count = usual if n_labelled == "auto" else n_labelled
    if surrogate.is_default and electrons > SMALL:
        reason = f"With {size}, learning pays: predicted snapshots need no response."
        return Route(count, surrogate.without_response(), reason * (count != "all"))
    if surrogate.is_default and n_labelled == "auto" and not must_learn:
        reason = f"With {size}, learning would save little: every α is computed."
        return Route("all", surrogate, reason)
    return Route(count, surrogate)
