"""How a snapshot of ``thermal`` differs from the perfect crystal."""

import torch
from torch import Tensor

from koopnet.core.snapshot import Distortion, Snapshot
from koopnet.descriptors.base import Feature, SnapshotDescriptor
from koopnet.storage.tensor_files import digest


class CrystalDistortion(SnapshotDescriptor):
    """Each orbital's counterpart in the perfect crystal, and the distortion of the whole snapshot.

    ``original`` and ``kind`` count from 1. A snapshot that is not from ``thermal`` has only zeros.
    """

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature(name, "distortion") for name in Distortion._fields]

    def context(self, snapshot: Snapshot) -> str:
        return digest(self._of_snapshot(snapshot, "cpu"))

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        zeros = torch.zeros(len(snapshot.occupied), dtype=torch.float64)
        if (own := snapshot.distortion) is None:
            return zeros[:, None].repeat(1, len(self.features))
        counted = own._replace(original=own.original + 1, kind=own.kind + 1)
        return torch.column_stack([zeros + value for value in counted])
