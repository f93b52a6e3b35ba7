"""The KI Hamiltonian between a crystal's Wannier functions, at any distance."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.grid import reduced
from koopnet.core.hamiltonian import spinor_matrix
from koopnet.engine.bands.star_average import star_average
from koopnet.engine.record import Record
from koopnet.engine.wannier.orbitals import centers_in_cells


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
        """(k, m), at k-points (k, 3) in units of the reciprocal cell."""
        phases = torch.exp(2j * math.pi * (k_points @ self.cells.T.double()))
        return torch.linalg.eigvalsh(torch.einsum("kr,rij->kij", phases, self.matrices))


class TightBinding:
    """The supercell leaves open which image of a function is meant. This takes the nearest.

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
        self._places, self._cells, self._shares = self._nearest_images()

    def corrections_at(self, k: Tensor) -> list[Tensor]:
        """Of the occupied and of the empty functions' Bloch sums."""
        phases = self._shares * torch.exp(-2j * math.pi * (self._cells @ k))
        n, size = self.record.n_occupied, len(self.centers)
        matrix = phases.new_zeros(size, size).index_put_(
            self._places[1:], self._whole_correction[self._places] * phases, accumulate=True
        )
        matrix = (matrix + matrix.mH) / 2
        return [matrix[:n, :n], matrix[n:, n:]]

    def hoppings(self, zero: float) -> Hoppings:
        """The whole Hamiltonian, less ``zero``. With spin-orbit coupling, it is between spinors."""
        (_, i, j), home = self._places, self.centers.floor()
        moves = (home[j] - home[i] - self._cells).long()
        cells, index = torch.cat([moves, -moves]).unique(dim=0, return_inverse=True)

        def spread(blocks: Tensor, sign: int) -> Tensor:
            """(r, n, n), made symmetric, or for a ``sign`` of −1 antisymmetric."""
            values = blocks.double()[self._places] * self._shares / 2
            places = index, torch.cat([i, j]), torch.cat([j, i])
            zero = values.new_zeros(len(cells), *blocks.shape[1:])
            return zero.index_put_(places, torch.cat([values, sign * values]), accumulate=True)

        scalar, centers = spread(self.record.dft + self._whole_correction, 1), self.centers - home
        scalar[(cells == 0).all(1)] -= zero * torch.eye(len(centers))
        if self.record.spin_orbit is None:
            return Hoppings(centers, cells, scalar.to(torch.cdouble))
        coupling = torch.stack([spread(part, -1) for part in self.record.spin_orbit.unbind(1)], 1)
        spinors = torch.stack(list(map(spinor_matrix, scalar, coupling)))
        return Hoppings(centers.repeat_interleave(2, 0), cells, spinors)

    @cached_property
    def _whole_correction(self) -> Tensor:
        return torch.stack(list(map(torch.block_diag, *self.corrections)))

    def _nearest_images(self) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """The indices (R, i, j) of ⟨i in cell R|…|j⟩, each nearest image of R, and its share."""
        system, pairs = self.record.system, self.centers[:, None] - self.centers
        lattice = (reduced(system.whole.cell) @ system.cell.inverse()).round()
        offsets = system.supercell.cells[:, None, None] + pairs
        offsets = offsets - (offsets @ lattice.inverse()).round() @ lattice
        steps = torch.tensor(list(itertools.product((-1, 0, 1), repeat=3))).double()
        offsets = offsets[..., None, :] + steps @ lattice
        distances = (offsets @ system.cell).norm(dim=-1)
        nearest = distances < distances.amin(-1, keepdim=True) + 0.05
        places = nearest.nonzero(as_tuple=True)[:3]
        cells = (offsets[nearest] - pairs[places[1:]]).round()
        return places, cells, 1 / nearest.sum(-1).double()[places]
