"""The built-in engine's response to a snapshot's own orbitals, whichever code made them."""

import torch
from torch import Tensor

from koopnet.core.response import RESPONSE_SHIFTS
from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Feature, SnapshotDescriptor, convention_digest
from koopnet.runtime.errors import KoopnetError

TERMS = ("hartree", "local", "gradient", "charge", "spin", "third_order", "image")


class EngineFailure(KoopnetError):
    """Lets ``featurize`` go on with the descriptor's other parts."""


class EngineResponse(SnapshotDescriptor):
    """α in the snapshot's own convention, from no label, and the terms that it is made of.

    The terms are divided by the orbital's unscreened shift, whose inverse in eV⁻¹ comes last.
    It costs one ground state and one response of the engine, and is not differentiable.
    """

    runs_engine = True

    def __init__(self) -> None:
        super().__init__()
        names = [*TERMS, *(f"uncoupled[{shift}]" for shift in RESPONSE_SHIFTS), "1/unscreened"]
        self.features = [Feature("estimate", "estimate"), *(Feature(n, "response") for n in names)]

    def context(self, snapshot: Snapshot) -> str:
        return convention_digest(snapshot, snapshot.geometry_id)

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        from koopnet.engine.other_codes.estimate import (
            estimate_screening,  # PySCF is slow to import
        )

        try:
            estimate = estimate_screening(snapshot, device)
        except KoopnetError as error:
            raise EngineFailure(f"The engine cannot follow {snapshot.name}: {error}") from None
        terms = [getattr(estimate, name) for name in TERMS]
        ratios = torch.column_stack([*terms, estimate.uncoupled, torch.ones_like(terms[0])])
        columns = [estimate.alphas(), ratios / estimate.unscreened[:, None]]
        return torch.column_stack(columns)
