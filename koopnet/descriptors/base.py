"""The interface that every descriptor shares."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet.core.densities import batches, is_transposed, needs_gradient
from koopnet.core.equivalence import Translations
from koopnet.core.plugins import Plugin
from koopnet.core.snapshot import Snapshot
from koopnet.numerics.grid import AXES, centers_of, frequencies
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.tensor_files import digest


class Feature(NamedTuple):
    """The name of one feature, and that of its group."""

    name: str
    group: str


class Batch:
    """b orbital densities, ``stacked`` as (b, n1, n2, n3), and what several descriptors share."""

    def __init__(self, stacked: Tensor, cell: Tensor, centers: Tensor | None) -> None:
        self.stacked, self._cell, self._centers = stacked, cell, centers
        self.shared: dict[object, Tensor] = {}

    @property
    def densities(self) -> list[Tensor]:
        """The densities as a list of grids (n1, n2, n3)."""
        return list(self.stacked)

    @cached_property
    def centers(self) -> Tensor:
        """The orbitals' centres, (b, 3) in Å."""
        if self._centers is not None:
            return self._centers.to(self._cell)
        return centers_of(self.stacked, self._cell)

    @cached_property
    def spectra(self) -> list[Tensor]:
        """Each density's ``rfftn``, normalized so that its first entry is the mean."""
        return list(torch.fft.rfftn(self.stacked, dim=AXES, norm="forward"))

    @cached_property
    def single(self) -> "Batch":
        """The batch in float32."""
        return Batch(self.stacked.float(), self._cell.float(), self._centers)

    @cached_property
    def paired_spectra(self) -> Tensor:
        """The ``fftn`` of each two densities, as a real and an imaginary part. That is quicker."""
        even = self.stacked
        if len(even) % 2:
            even = torch.cat([even, torch.zeros_like(even[:1])])
        return torch.fft.fftn(torch.complex(even[::2], even[1::2]), dim=AXES)

    def cropped(self, shape: tuple[int, ...]) -> Tensor:
        """The part of :attr:`spectra` that a coarser grid holds, (b, ...)."""
        if shape not in self.shared:
            count, *fine = self.stacked.shape
            waves = torch.cartesian_prod(*frequencies(shape, self.stacked)).long()
            i, j, k = (torch.stack([m, -m]) % n for m, n in zip(waves.T, fine, strict=True))
            places = ((i * fine[1] + j) * fine[2] + k).expand(len(self.paired_spectra), -1, -1)
            ahead, behind = self.paired_spectra.flatten(1).gather(1, places.flatten(1)).chunk(2, 1)
            both = torch.stack([ahead + behind.conj(), -1j * (ahead - behind.conj())], dim=1)
            spectra = both.view(-1, *shape[:2], shape[2] // 2 + 1) / (2 * math.prod(fine))
            self.shared[shape] = spectra[:count]
        return self.shared[shape]


Kernel = Callable[[Batch], Tensor]


class Descriptor(nn.Module, Plugin):
    """Turns each orbital of a snapshot into a vector.

    A subclass sets ``features`` and defines :meth:`bind`. It keeps each constructor argument as an
    attribute of the same name, which is how checkpoints and the cache record its settings.
    """

    features: list[Feature]
    float32_suffices = False  # under ``precision=mixed``
    reads_response = False  # the uncoupled one, which a run may have spared itself
    runs_engine = False  # if so, it is cached by itself, and its failure stops no other part

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        """Do the work that all orbitals share, and return a function from a batch to its rows.

        ``cell`` comes on the CPU and in float64, for tables that are built once. It may require
        gradients.
        """
        raise NotImplementedError

    def combine(self, rows: Tensor, total_density: Tensor, cell: Tensor) -> Tensor:
        """The features from all the rows. Override it if they depend on the other orbitals."""
        return rows

    def _combine_copies(
        self, rows: Tensor, total_density: Tensor, cell: Tensor, copies: Translations
    ) -> Tensor:
        """:meth:`combine` for a perfect crystal, from the rows of one cell's orbitals."""
        return self.combine(rows, total_density, cell)[copies.kinds]

    def forward(
        self,
        orbital_densities: Sequence[Tensor] | Tensor,
        total_density: Tensor,
        cell: Tensor,
        centers: Tensor | None = None,
    ) -> Tensor:
        """The features (n, features), on the device and in the dtype of ``total_density``.

        Args:
            orbital_densities: n grids (n1, n2, n3) in Å⁻³.
            total_density: (n1, n2, n3) in Å⁻³.
            cell: (3, 3), lattice vectors as rows in Å.
            centers: (n, 3) in Å. By default they are taken from the densities.
        """
        return stream([self], orbital_densities, total_density, cell, centers)[0]

    def fits(self, snapshot: Snapshot) -> bool:
        """Whether the snapshot has what this descriptor needs."""
        return True

    def context(self, snapshot: Snapshot) -> str:
        """What the features depend on beyond the densities and the cell, for the cache's key."""
        return ""

    def describe(
        self,
        snapshot: Snapshot,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        batch_bytes: float | None = None,
    ) -> Tensor:
        """A snapshot's features (n, features). By default, the batches suit the device."""
        return stream_snapshot([self], snapshot, device, dtype, batch_bytes)[0]


class SnapshotDescriptor(Descriptor):
    """A descriptor that needs more of a snapshot than its densities."""

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        raise KoopnetError(f"{type(self).__name__} needs a whole snapshot: use describe()")

    def describe(
        self,
        snapshot: Snapshot,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        batch_bytes: float | None = None,
    ) -> Tensor:
        return self._of_snapshot(snapshot, device).to(dtype).to(device)

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        raise NotImplementedError


def convention_digest(snapshot: Snapshot, *more: object) -> str:
    """A ``context`` for features that follow the convention of the snapshot's code."""
    blocks = snapshot.hamiltonian.correction if snapshot.hamiltonian else []
    return digest(repr((snapshot.convention, *more)), snapshot.occupied, snapshot.spin, *blocks)


def stream_snapshot(
    descriptors: Sequence[Descriptor],
    snapshot: Snapshot,
    device: torch.device | str,
    dtype: torch.dtype,
    batch_bytes: float | None,
    mixed: bool = False,
) -> list[Tensor]:
    total = snapshot.total_density.to(dtype).to(device)
    densities, copies = snapshot.orbital_densities, snapshot.translations
    if len(copies.originals) == len(densities) or not all(map(_takes_copies, descriptors)):
        return stream(descriptors, densities, total, snapshot.cell, None, batch_bytes, None, mixed)
    originals = snapshot.distinct_densities
    return stream(descriptors, originals, total, snapshot.cell, None, batch_bytes, copies, mixed)


def _takes_copies(descriptor: Descriptor) -> bool:
    """A ``combine`` from elsewhere may need the rows of all orbitals."""
    return type(descriptor).combine.__module__.startswith("koopnet.")


def stream(
    descriptors: Sequence[Descriptor],
    orbital_densities: Sequence[Tensor] | Tensor,
    total_density: Tensor,
    cell: Tensor,
    centers: Tensor | None,
    batch_bytes: float | None = None,
    copies: Translations | None = None,
    mixed: bool = False,
) -> list[Tensor]:
    """Each descriptor's features, from one pass over the orbitals in batches."""
    shape, count = total_density.shape, len(orbital_densities)
    if len(shape) != 3 or count == 0 or (centers is not None and centers.shape != (count, 3)):
        raise KoopnetError(
            "a descriptor needs a 3-D total density, and one centre for each orbital"
        )
    flip, cell = is_transposed(total_density), cell.cpu().double()
    cell = cell.flip(0) if flip else cell
    total = (total_density.permute(2, 1, 0) if flip else total_density).contiguous()
    local_cell, centers = cell.to(total), None if centers is None else centers.to(total)
    totals = [total.float() if mixed and d.float32_suffices else total for d in descriptors]
    kernels = [
        descriptor.bind(own, cell) for descriptor, own in zip(descriptors, totals, strict=True)
    ]
    if needs_gradient(cell):  # autograd keeps every grid anyway, and tables are made for each batch
        batch_bytes = (count + 1) * total.nbytes

    rows, done = [], 0
    for stacked in batches(orbital_densities, total_density, batch_bytes):
        chosen = slice(done, done := done + len(stacked))
        stacked = stacked.permute(0, 3, 2, 1) if flip else stacked
        batch = Batch(stacked, local_cell, None if centers is None else centers[chosen])
        pairs = zip(kernels, totals, strict=True)
        rows.append([kernel(batch if own is total else batch.single) for kernel, own in pairs])
        del batch, stacked  # before the next is loaded
    columns = [torch.cat(column) for column in zip(*rows, strict=True)]
    del kernels[:], rows  # their tables are large
    parts = zip(descriptors, columns, totals, strict=True)
    if copies is None:
        return [d.combine(column, own, cell).to(total) for d, column, own in parts]
    copies = copies._replace(shifts=copies.shifts.flip(1)) if flip else copies
    return [d._combine_copies(column, own, cell, copies).to(total) for d, column, own in parts]
