"""Several descriptors side by side, computed from one reading of the densities."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Descriptor, stream, stream_snapshot
from koopnet.runtime.errors import KoopnetError


class Composite(Descriptor):
    """The features of ``parts``, in order. Composites among the parts are unpacked."""

    def __init__(self, parts: Sequence[Descriptor]) -> None:
        super().__init__()
        if not parts or not all(isinstance(part, Descriptor) for part in parts):
            raise KoopnetError("a descriptor must be a subclass of koopnet.Descriptor")
        lists = (part.parts if isinstance(part, Composite) else [part] for part in parts)
        self.parts: list[Descriptor] = list(itertools.chain(*lists))
        self._registered = nn.ModuleList(self.parts)
        self.features = [feature for part in self.parts for feature in part.features]

    def forward(
        self,
        orbital_densities: Sequence[Tensor] | Tensor,
        total_density: Tensor,
        cell: Tensor,
        centers: Tensor | None = None,
    ) -> Tensor:
        return torch.cat(stream(self.parts, orbital_densities, total_density, cell, centers), dim=1)

    def fits(self, snapshot: Snapshot) -> bool:
        return all(part.fits(snapshot) for part in self.parts)

    def describe(
        self,
        snapshot: Snapshot,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        batch_bytes: float | None = None,
        mixed: bool = False,
    ) -> Tensor:
        """A snapshot's features.

        With ``mixed``, the parts for which float32 suffices work in that.
        """
        options = snapshot, device, dtype, batch_bytes
        shared = [part for part in self.parts if type(part).describe is Descriptor.describe]
        columns = stream_snapshot(shared, *options, mixed) if shared else []
        done = dict(zip(shared, columns, strict=True))
        return torch.cat(
            [done[p] if p in done else p.describe(*options) for p in self.parts], dim=1
        )
