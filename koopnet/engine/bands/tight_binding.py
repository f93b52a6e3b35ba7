"""The KI Hamiltonian between a crystal's Wannier functions, at any distance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.hamiltonian import screened, spinor_matrix
from koopnet.engine.bands.star_average import star_average
from koopnet.engine.record import Record
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.wannier.functions import WannierFunctions
from koopnet.engine.wannier.orbitals import in_supercell
from koopnet.numerics.nearest_images import NearestImages


class Hoppings(NamedTuple):
    """A tight-binding model in eV, with m orbitals, or spinors, in each cell.

    Attributes:
        centers: (m, 3), in units of the cell's vectors.
        cells: (r, 3), whole numbers.
        matrices: (r, m, m), ⟨i in the first cell|H|j in that cell⟩.
    """

    centers: Tensor
    cells: Tensor
    matrices: Tensor

    @classmethod
    def of(cls, images: NearestImages, centers: Tensor, blocks: Tensor) -> "Hoppings":
        """The model of a supercell's ``blocks`` (N, m, m), with its centres in the first cell.

        Each element goes to the nearest image of its function.
        """
        (cell, i, j), home, n = images.places, centers.floor(), len(centers)
        moves = (home[j] - home[i] - images.cells).long()
        cells, index = torch.cat([moves, -moves]).unique(dim=0, return_inverse=True)
        by_spins = (
            blocks.to(torch.cdouble).unflatten(1, (n, -1)).unflatten(3, (n, -1)).transpose(2, 3)
        )
        values = by_spins[cell, i, j] * images.shares[:, None, None] / 2
        matrices = values.new_zeros(len(cells), *by_spins.shape[1:])
        places = index, torch.cat([i, j]), torch.cat([j, i])
        matrices.index_put_(places, torch.cat([values, values.mH]), accumulate=True)
        matrices = matrices.transpose(2, 3).reshape(-1, *blocks.shape[1:])
        return cls((centers - home).repeat_interleave(values.shape[1], 0), cells, matrices)

    def levels(self, k_points: Tensor) -> Tensor:
        """The levels (k, m) at k-points (k, 3) in units of the reciprocal cell."""
        return torch.linalg.eigvalsh(self.at(k_points))

    def at(self, k_points: Tensor) -> Tensor:
        """The Hamiltonian (k, m, m) between the Bloch sums."""
        phases = torch.exp(2j * math.pi * (k_points @ self.cells.T.double()))
        return torch.einsum("kr,rij->kij", phases, self.matrices)

    def lowered(self, energy: float) -> "Hoppings":
        """The model with all its levels lower by that ``energy``."""
        on_site = (self.cells == 0).all(1)[:, None, None] * torch.eye(len(self.centers))
        return self._replace(matrices=self.matrices - energy * on_site)

    def reversed(self, flips: Symmetry) -> "Hoppings":
        """The model of an antiferromagnet's other spin."""
        back = flips.rotations[0].inverse().T
        cells = (self.cells.double() @ back).round().long()
        return self._replace(centers=(self.centers - flips.translations[0]) @ back, cells=cells)


class TightBinding:
    """A ``record``'s Hamiltonian between its Wannier ``orbitals`` (n, points of the supercell).

    Attributes:
        functions: Those orbitals.
        corrections: KI's correction (N, n, n) of each filling, with the full symmetry.
    """

    def __init__(self, record: Record, orbitals: Tensor) -> None:
        self.record, self.functions = record, WannierFunctions.of(record.system, orbitals)
        whole = screened(record.potentials, record.exchange, record.alphas)
        self.corrections = [
            star_average(whole[:, part, part], self.functions.values[part], record.system)
            for part in record.blocks
        ]
        self._whole = torch.stack(list(map(torch.block_diag, *self.corrections)))

    @classmethod
    def of(cls, record: Record) -> "TightBinding":
        return cls(record, in_supercell(record.system, record.bloch_sums()))

    def correction_at(self, k: Tensor) -> Tensor:
        """KI's correction (n, n) between the functions' Bloch sums."""
        matrix = self.functions.images.at(k, self._whole)
        return (matrix + matrix.mH) / 2

    def hoppings(self, corrected: bool = True) -> Hoppings:
        """KI's or DFT's Hamiltonian. Spin-orbit coupling makes it one of spinors."""
        blocks = self.record.dft + corrected * self._whole
        if self.record.spin_orbit is not None:
            blocks = torch.stack(list(map(spinor_matrix, blocks, self.record.spin_orbit)))
        return Hoppings.of(self.functions.images, self.functions.centers, blocks)
