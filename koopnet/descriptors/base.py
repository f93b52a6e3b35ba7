"""The interface that every descriptor shares."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet.core.equivalence import Translations
from koopnet.core.errors import KoopnetError
from koopnet.core.grid import centers_of, frequencies
from koopnet.core.plugins import Plugin
from koopnet.core.snapshot import LazySequence, Snapshot
from koopnet.core.tensor_files import digest

BATCH_BYTES = 10**8


class Feature(NamedTuple):
    """The name of one feature, and that of its group."""

    name: str
    group: str


class Batch:
    """b orbital ``densities``, each (n1, n2, n3), and what several descriptors need of them."""

    def __init__(self, densities: list[Tensor], cell: Tensor, centers: Tensor | None) -> None:
        self.densities, self._cell, self._centers = densities, cell, centers
        self.shared: dict[object, Tensor] = {}

    @cached_property
    def centers(self) -> Tensor:
        """(b, 3) in Å."""
        if self._centers is not None:
            return self._centers.to(self._cell)
        return torch.stack([centers_of(density, self._cell) for density in self.densities])

    @cached_property
    def spectra(self) -> list[Tensor]:
        """Each density's ``rfftn``, normalized so that its first entry is the mean."""
        return [torch.fft.rfftn(density, norm="forward") for density in self.densities]

    @cached_property
    def single(self) -> "Batch":
        """The same in float32."""
        return Batch([n.float() for n in self.densities], self._cell.float(), self._centers)

    @cached_property
    def paired_spectra(self) -> list[Tensor]:
        """The ``fftn`` of each two densities, as a real and an imaginary part. That is quicker."""
        last = [torch.zeros_like(self.densities[0])] if len(self.densities) % 2 else []
        pairs = zip(self.densities[::2], self.densities[1::2] + last, strict=True)
        return [torch.fft.fftn(torch.complex(*pair)) for pair in pairs]

    def cropped(self, shape: tuple[int, ...]) -> Tensor:
        """(b, ...), the part of :attr:`spectra` that a coarser grid holds."""
        if shape not in self.shared:
            like, fine = self.densities[0], self.densities[0].shape
            waves = torch.cartesian_prod(*frequencies(shape, like)).long()
            i, j, k = (torch.stack([m, -m]) % n for m, n in zip(waves.T, fine, strict=True))
            places = (i * fine[1] + j) * fine[2] + k
            ahead, behind = torch.stack([z.take(places) for z in self.paired_spectra], dim=1)
            both = torch.stack([ahead + behind.conj(), -1j * (ahead - behind.conj())], dim=1)
            spectra = both.view(-1, *shape[:2], shape[2] // 2 + 1) / (2 * like.numel())
            self.shared[shape] = spectra[: len(self.densities)]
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

        ``cell`` comes on the CPU and in float64, for tables that are built once.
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
        """(n, features), on the device and in the dtype of ``total_density``.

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
        batch_bytes: float = BATCH_BYTES,
    ) -> Tensor:
        """(n, features), with at most ``batch_bytes`` of orbital densities loaded at a time."""
        return stream_snapshot([self], snapshot, device, dtype, batch_bytes)[0]


class SnapshotDescriptor(Descriptor):
    """One that needs more of a snapshot than its densities."""

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        raise KoopnetError(f"{type(self).__name__} needs a whole snapshot: use describe()")

    def describe(
        self,
        snapshot: Snapshot,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        batch_bytes: float = BATCH_BYTES,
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
    batch_bytes: float,
    mixed: bool = False,
) -> list[Tensor]:
    total = snapshot.total_density.to(dtype).to(device)
    densities, copies = snapshot.orbital_densities, snapshot.translations
    if len(copies.originals) == len(densities) or not all(map(_takes_copies, descriptors)):
        return stream(descriptors, densities, total, snapshot.cell, None, batch_bytes, None, mixed)
    originals = LazySequence(lambda i: densities[int(copies.originals[i])], len(copies.originals))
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
    batch_bytes: float = BATCH_BYTES,
    copies: Translations | None = None,
    mixed: bool = False,
) -> list[Tensor]:
    """Each descriptor's features, from one pass over the orbitals in batches."""
    shape, count = total_density.shape, len(orbital_densities)
    if len(shape) != 3 or count == 0 or (centers is not None and centers.shape != (count, 3)):
        raise KoopnetError(
            "a descriptor needs a 3-D total density, and one centre for each orbital"
        )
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

    total, local_cell = laid_out(total_density), cell.to(total_density)
    totals = [total.float() if mixed and d.float32_suffices else total for d in descriptors]
    kernels = [
        descriptor.bind(own, cell) for descriptor, own in zip(descriptors, totals, strict=True)
    ]

    def rows(chosen: slice) -> list[Tensor]:
        densities = [laid_out(grid) for grid in orbital_densities[chosen]]
        batch = Batch(densities, local_cell, None if centers is None else centers[chosen])
        pairs = zip(kernels, totals, strict=True)
        return [kernel(batch if own is total else batch.single) for kernel, own in pairs]

    size = max(1, int(batch_bytes / (total.numel() * total.element_size())))
    size -= size % 2 if size > 1 else 0  # for paired_spectra
    batches = [rows(slice(start, start + size)) for start in range(0, count, size)]
    columns = [torch.cat(column) for column in zip(*batches, strict=True)]
    del kernels[:], batches  # their tables are large
    parts = zip(descriptors, columns, totals, strict=True)
    if copies is None:
        return [d.combine(column, own, cell).to(total) for d, column, own in parts]
    copies = copies._replace(shifts=copies.shifts.flip(1)) if flip else copies
    return [d._combine_copies(column, own, cell, copies).to(total) for d, column, own in parts]
