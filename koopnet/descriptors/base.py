"""The interface that every descriptor shares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet.core.errors import KoopnetError
from koopnet.core.grid import centers_of
from koopnet.core.plugins import Plugin
from koopnet.core.snapshot import Snapshot

# Takes b orbital densities, each (n1, n2, n3), and their centres (b, 3); returns (b, ...).
Kernel = Callable[[Sequence[Tensor], Tensor], Tensor]

BATCH_BYTES = 10**8


class Feature(NamedTuple):
    name: str
    group: str


class Descriptor(nn.Module, Plugin):
    """Turns each orbital of a snapshot into a vector.

    A subclass sets ``features`` and defines :meth:`bind`. It keeps each constructor argument as an
    attribute of the same name, which is how checkpoints and the cache record its settings.
    """

    features: list[Feature]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        """Do the work that all orbitals share, and return the function that does the rest."""
        raise NotImplementedError

    def forward(
        self,
        orbital_densities: Sequence[Tensor] | Tensor,
        total_density: Tensor,
        cell: Tensor,
        centers: Tensor | None = None,
    ) -> Tensor:
        """(n, features), on the device and in the dtype of ``total_density``.

        Args:
            orbital_densities: n grids (n1, n2, n3) in Å⁻³.
            total_density: (n1, n2, n3) in Å⁻³.
            cell: (3, 3), lattice vectors as rows in Å.
            centers: (n, 3) in Å. By default they are taken from the densities.
        """
        return apply(self.bind, orbital_densities, total_density, cell, centers)

    def fits(self, snapshot: Snapshot) -> bool:
        """Whether the snapshot has what this descriptor needs."""
        return True

    def describe(
        self,
        snapshot: Snapshot,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        batch_bytes: float = BATCH_BYTES,
    ) -> Tensor:
        """(n, features), with at most ``batch_bytes`` of orbital densities loaded at a time."""
        total = snapshot.total_density.to(dtype).to(device)
        return apply(self.bind, snapshot.orbital_densities, total, snapshot.cell, None, batch_bytes)


def apply(
    bind: Callable[[Tensor, Tensor], Kernel],
    orbital_densities: Sequence[Tensor] | Tensor,
    total_density: Tensor,
    cell: Tensor,
    centers: Tensor | None,
    batch_bytes: float = BATCH_BYTES,
) -> Tensor:
    """Run a kernel over the orbitals in batches. ``bind`` gets the cell on the CPU, in float64."""
    shape, count = total_density.shape, len(orbital_densities)
    if len(shape) != 3 or count == 0 or (centers is not None and centers.shape != (count, 3)):
        raise KoopnetError("a descriptor needs a 3-D total density, and one centre for each orbital")
    # Fortran stores x fastest. Renaming the axes is free, where transposing the data is not.
    flip = not total_density.is_contiguous() and total_density.permute(2, 1, 0).is_contiguous()
    cell = cell.detach().cpu().double()
    cell = cell.flip(0) if flip else cell

    def laid_out(grid: Tensor) -> Tensor:
        if grid.shape != shape:
            raise KoopnetError(
                f"an orbital's grid is {tuple(grid.shape)}, and the total density's {tuple(shape)}"
            )
        return (grid.permute(2, 1, 0) if flip else grid).to(total_density).contiguous()

    kernel, local_cell = bind(laid_out(total_density), cell), cell.to(total_density)
    size = max(1, int(batch_bytes / (total_density.numel() * total_density.element_size())))
    rows = []
    for start in range(0, count, size):
        batch = [laid_out(grid) for grid in orbital_densities[start : start + size]]
        if centers is None:
            where = torch.stack([centers_of(grid, local_cell) for grid in batch])
        else:
            where = centers[start : start + size].to(total_density)
        rows.append(kernel(batch, where))
        del batch  # before the next one is loaded
    return torch.cat(rows)
