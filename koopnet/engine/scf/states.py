"""The canonical orbitals at one k-point, held on the grid or brought there when asked for."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from koopnet.core.products import matmul
from koopnet.engine.scf.eigensolver import Levels


@dataclass(frozen=True, eq=False)
class States:
    """Nearly dependent combinations are dropped, so there may be fewer states than functions.

    On the grid, orbitals are rows of norm 1 in single precision, with their factor exp(ik·r).
    They are real wherever −k is k.

    Attributes:
        energies: (states,), ascending and in hartree.
        coefficients: (basis, states).
        overlap: (basis, basis).
    """

    energies: Tensor
    coefficients: Tensor
    overlap: Tensor

    def values(self, part: slice = slice(None)) -> Tensor:
        """(m, points)."""
        raise NotImplementedError

    def combined(self, rotation: Tensor, first: int = 0) -> Tensor:
        """(n, points), for combinations (m, n) of the m states from the ``first`` on."""
        return _product(rotation.T, self.values(slice(first, first + len(rotation))))

    def overlaps(self, values: Tensor) -> Tensor:
        """⟨state|function⟩ as (n, states), of any functions (n, points)."""
        return _product(values, self.values().mH)


@dataclass(frozen=True, eq=False)
class GridStates(States):
    """``grid`` is (states, points)."""

    grid: Tensor

    def values(self, part: slice = slice(None)) -> Tensor:
        return self.grid[part]


@dataclass(frozen=True, eq=False)
class PlaneWaveStates(States):
    """At Γ, where a cell can be too large for all its states to fit on a grid of that ``shape``."""

    levels: Levels
    shape: tuple[int, ...]

    def values(self, part: slice = slice(None)) -> Tensor:
        return self._on_grid(self._vectors[:, part])

    def combined(self, rotation: Tensor, first: int = 0) -> Tensor:
        vectors = self._vectors[:, first : first + len(rotation)]
        return self._on_grid(matmul(vectors, rotation.float()))

    def overlaps(self, values: Tensor) -> Tensor:
        waves, shape = self.levels.waves, self.shape
        rows = torch.cat([waves.from_grid(batch, shape) for batch in waves.batches(values, shape)])
        return matmul(self.levels.basis.project(rows).T, self._vectors)

    @cached_property
    def _vectors(self) -> Tensor:
        return self.levels.vectors.float()

    def _on_grid(self, vectors: Tensor) -> Tensor:
        return self.levels.waves.to_grid(self.levels.basis.combine(vectors.T), self.shape)


def states_of(levels: Levels, shape: tuple[int, ...]) -> States:
    common = levels.energies, matmul(levels.to_functions, levels.vectors), levels.overlap
    if levels.waves.real:
        return PlaneWaveStates(*common, levels, shape)
    return GridStates(*common, levels.waves.orbitals(levels.lowest(), shape))


def _product(left: Tensor, right: Tensor) -> Tensor:
    dtype = torch.cfloat if left.is_complex() or right.is_complex() else torch.float32
    return left.to(dtype) @ right.to(dtype)
