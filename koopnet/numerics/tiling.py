"""A supercell of any shape, such as a cube of an fcc crystal's cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from ase import Atoms
from ase.build.supercells import lattice_points_in_supercell
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Tiling:
    """N cells. Unlike a :class:`Supercell`, it need not share its axes or its grid with them.

    Attributes:
        matrix: (3, 3), whose rows are its lattice vectors in units of the cell's.
    """

    matrix: Tensor

    def __len__(self) -> int:
        return round(abs(float(self.matrix.det())))

    def __str__(self) -> str:
        if self.matrix.equal(self.matrix.diag().diag()):
            return " × ".join(map(str, self.matrix.diag().long().tolist()))
        return str(self.matrix.long().tolist()).replace(" ", "")

    @cached_property
    def translations(self) -> Tensor:
        """(N, 3), the place of each cell in units of the supercell's lattice vectors."""
        return _points_within(self.matrix)

    @cached_property
    def cells(self) -> Tensor:
        """(N, 3) whole numbers."""
        return (self.translations @ self.matrix).round()

    @cached_property
    def k_points(self) -> Tensor:
        """(N, 3) in units of the cell's reciprocal vectors: those that fold onto Γ."""
        k = _points_within(self.matrix.T)
        return k - k.round()

    @cached_property
    def separations(self) -> Tensor:
        """(N, N), the index of each cell less each other one."""
        return self.index(self.cells[:, None] - self.cells)

    def index(self, cells: Tensor) -> Tensor:
        """(...,) of any cells (..., 3)."""
        known, order = self._names(self.cells).sort()
        return order[torch.searchsorted(known, self._names(cells))]

    def of(self, primitive: Atoms) -> Atoms:
        """The supercell's atoms, cell by cell."""
        vectors = primitive.cell.array
        positions = (self.cells.numpy() @ vectors)[:, None] + primitive.positions
        cell, numbers = self.matrix.numpy() @ vectors, np.tile(primitive.numbers, len(self))
        return Atoms(numbers, positions.reshape(-1, 3), cell=cell, pbc=True)

    def _names(self, cells: Tensor) -> Tensor:
        n = len(self)
        i, j, l = ((cells.double() @ self.matrix.inverse() * n).round().long() % n).unbind(-1)
        return (i * n + j) * n + l


def _points_within(matrix: Tensor) -> Tensor:
    return torch.tensor(lattice_points_in_supercell(matrix.round().long().numpy()))
