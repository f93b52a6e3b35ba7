"""How ``run`` gets its α: by computing all of them, or by learning most."""

from dataclasses import dataclass

from koopnet.descriptors import Composite, Descriptor, Transitions, default_descriptor
from koopnet.engine.calculation import SMALL, Uncoupled
from koopnet.models import BayesianLinear, Learner

LABELLED = 3  # snapshots


@dataclass(frozen=True)
class Route:
    """``descriptor`` is what a predicted snapshot must serve, and ``reason`` is for the user."""

    n_labelled: int | str
    descriptor: Composite
    reason: str = ""

    @property
    def uncoupled(self) -> Uncoupled:
        if any(part.reads_response for part in self.descriptor.parts):
            return True
        return "cheap" if any(isinstance(p, Transitions) for p in self.descriptor.parts) else False


def choose_route(
    n_labelled: int | str,
    descriptor: Descriptor | None,
    learner: Learner,
    electrons: int,
    must_learn: bool,
) -> Route:
    """Only what the user left open is chosen. Whoever picks a learner or descriptor wants it used.

    Args:
        n_labelled: A number of snapshots, ``all`` or ``auto``.
        descriptor: Nothing for the default.
        learner: It will predict the other snapshots.
        electrons: The valence electrons of a snapshot.
        must_learn: Whether a tolerance is given, or the run has predicted snapshots already.
    """
    free = descriptor is None and learner.settings() == BayesianLinear().settings()
    count = LABELLED if n_labelled == "auto" else n_labelled
    whole, size = Composite([descriptor or default_descriptor()]), f"{electrons} valence electrons"
    if free and electrons > SMALL:
        reason = f"With {size}, learning pays: predicted snapshots need no response."
        lean = Composite([part for part in whole.parts if not part.reads_response])
        return Route(count, lean, reason * (count != "all"))
    if free and n_labelled == "auto" and not must_learn:
        return Route("all", whole, f"With {size}, learning would save little: every α is computed.")
    return Route(count, whole)
