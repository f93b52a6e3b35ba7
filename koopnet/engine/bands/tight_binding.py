"""The KI Hamiltonian between a crystal's Wannier functions, at any distance."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.engine.bands.star_average import star_average
from koopnet.engine.record import Record
from koopnet.engine.wannier.orbitals import centers_in_cells, in_supercell
from koopnet.numerics.nearest_images import NearestImages
from koopnet.numerics.products import matmul


class Hoppings(NamedTuple):
    """A tight-binding model in eV, with m orbitals, or spinors, in each cell.

    Attributes:
        centers: (m, 3), within the first cell and in units of its vectors.
        cells: (r, 3), whole numbers.
        matrices: (r, m, m), ⟨i in the first cell|H|j in that cell⟩.
    """

    centers: Tensor
    cells: Tensor
    matrices: Tensor

    def levels(self, k_points: Tensor) -> Tensor:
        """The levels (k, m) at k-points (k, 3) in units of the reciprocal cell."""
        return torch.linalg.eigvalsh(self.at(k_points))

    def at(self, k_points: Tensor) -> Tensor:
        """The Hamiltonian (k, m, m) between the Bloch sums."""
        phases = torch.exp(2j * math.pi * (k_points @ self.cells.T.double()))
        return torch.einsum("kr,rij->kij", phases, self.matrices)


class TightBinding:
    """A tight-binding model, in which each element goes to the nearest image of its function.

    Attributes:
        functions: (n, n1, n2, n3), the Wannier functions of ``record`` in the supercell.
        centers: (n, 3), theirs in units of the cell's vectors.
        corrections: The screened KI potential (N, n, n) of each filling, with the full symmetry.
    """

    def __init__(self, record: Record, orbitals: Tensor) -> None:
        self.record, system, n = record, record.system, record.n_occupied
        self.functions = orbitals.view(-1, *system.whole.shape)
        self.centers = centers_in_cells(system, orbitals)
        fillings = record.alphas.tensor_split([n]), self.functions.tensor_split([n])
        self.corrections = [
            star_average(blocks.double() * alphas, functions, system)
            for blocks, alphas, functions in zip(record.corrections(), *fillings, strict=True)
        ]
        self._images = NearestImages(record.supercell, system.cell, self.centers)

    @classmethod
    def of(cls, record: Record) -> "TightBinding":
        return cls(record, in_supercell(record.system, record.bloch_sums()))

    def corrections_at(self, k: Tensor) -> list[Tensor]:
        """The KI corrections between the occupied and between the empty functions' Bloch sums."""
        n, matrix = self.record.n_occupied, self._images.at(k, self._whole_correction)
        matrix = (matrix + matrix.mH) / 2
        return [matrix[:n, :n], matrix[n:, n:]]

    def bloch_sums(self, k: Tensor) -> Tensor:
        """The periodic parts of the functions' Bloch sums, (n, points of a cell)."""
        sizes = list(zip(self.record.supercell.repeats, self.record.system.shape, strict=True))
        factors = [
            torch.exp(-2j * math.pi * component * x).to(torch.cfloat).unflatten(1, size)
            for component, x, size in zip(k, self._coordinates, sizes, strict=True)
        ]
        sums = []
        for values, x, y, z in zip(self.functions, *factors, strict=True):
            # The largest of the three sums is of real numbers.
            planes = values.unflatten(0, sizes[0]).flatten(2).transpose(0, 1)
            parts = matmul(torch.view_as_real(x).permute(1, 2, 0).contiguous(), planes)
            values = torch.complex(*parts.unbind(1)).unflatten(1, values.shape[1:])
            values = (values.unflatten(1, sizes[1]) * y[..., None]).sum(1)
            sums.append((values.unflatten(2, sizes[2]) * z).sum(2).flatten())
        return torch.stack(sums)

    def hoppings(self, zero: float, corrected: bool = True) -> Hoppings:
        """KI's or DFT's Hamiltonian, less ``zero``. Spin-orbit coupling makes it one of spinors."""
        (_, i, j), home = self._images.places, self.centers.floor()
        moves = (home[j] - home[i] - self._images.cells).long()
        cells, index = torch.cat([moves, -moves]).unique(dim=0, return_inverse=True)

        def spread(blocks: Tensor, sign: int) -> Tensor:
            """The elements (r, n, n), made symmetric, or for a ``sign`` of −1 antisymmetric."""
            values = blocks.double()[self._images.places] * self._images.shares / 2
            places = index, torch.cat([i, j]), torch.cat([j, i])
            zero = values.new_zeros(len(cells), *blocks.shape[1:])
            return zero.index_put_(places, torch.cat([values, sign * values]), accumulate=True)

        scalar = spread(self.record.dft + corrected * self._whole_correction, 1)
        centers = self.centers - home
        scalar[(cells == 0).all(1)] -= zero * torch.eye(len(centers))
        if self.record.spin_orbit is None:
            return Hoppings(centers, cells, scalar.to(torch.cdouble))
        coupling = torch.stack([spread(part, -1) for part in self.record.spin_orbit.unbind(1)], 1)
        spinors = torch.stack(list(map(spinor_matrix, scalar, coupling)))
        return Hoppings(centers.repeat_interleave(2, 0), cells, spinors)

    @cached_property
    def _coordinates(self) -> list[Tensor]:
        """Along each axis, the image of every point that is nearest to each function's centre."""
        axes = zip(self.record.supercell.repeats, self.record.system.shape, strict=True)
        coordinates = []
        for (count, size), center in zip(axes, self.centers.T, strict=True):
            start = center[:, None] - count / 2
            coordinates.append((torch.arange(count * size) / size - start) % count + start)
        return coordinates

    @cached_property
    def _whole_correction(self) -> Tensor:
        return torch.stack(list(map(torch.block_diag, *self.corrections)))
