"""What the engine knows of the electrons' transitions, wherever it knows anything."""

import torch
from torch import Tensor

from koopnet.core.response import RESPONSE_SHIFTS
from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Feature, SnapshotDescriptor
from koopnet.numerics.units import HARTREE
from koopnet.storage.tensor_files import digest

NAMES = [f"{channel}[{shift}]" for channel in ("charge", "spin") for shift in RESPONSE_SHIFTS]


class Transitions(SnapshotDescriptor):
    """The uncoupled response as a shift of the orbital's level in eV, or zeros if there is none.

    Unlike :class:`UncoupledResponse`, it suits every snapshot, and takes the low-rank approximation
    that a large cell gets in place of the exact response.
    """

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature(name, "transitions") for name in NAMES]

    def context(self, snapshot: Snapshot) -> str:
        return digest(self._of_snapshot(snapshot, "cpu"))

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        if snapshot.response is None or (known := snapshot.response.available) is None:
            return torch.zeros(len(snapshot.occupied), len(NAMES))
        return HARTREE / 2 * known.flatten(1)
