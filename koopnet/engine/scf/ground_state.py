"""The Kohn-Sham ground state of a molecule, of a cell at Γ, or of a crystal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.lift import Lift
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.system import System
from koopnet.engine.terms.position import position_matrices
from koopnet.numerics.products import matmul
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel


@dataclass(frozen=True, eq=False)
class States:
    """Nearly dependent combinations are dropped, so there may be fewer states than functions.

    On the grid, orbitals are rows of norm 1 in single precision, with their factor exp(ik·r).
    They are real wherever −k is k.

    Attributes:
        energies: (states,), ascending and in hartree.
        coefficients: (basis, states).
        overlap: (basis, basis).
        lift: (states, states), what a :class:`Lift` has added to the base functional's Hamiltonian.
    """

    energies: Tensor
    coefficients: Tensor
    overlap: Tensor
    lift: Tensor | None = field(default=None, kw_only=True)

    def values(self, part: slice = slice(None)) -> Tensor:
        """The states on the grid, (m, points)."""
        raise NotImplementedError

    def combined(self, rotation: Tensor, first: int = 0) -> Tensor:
        """The values (n, points) of combinations (m, n) of the m states from the ``first`` on."""
        return _product(rotation.T, self.values(slice(first, first + len(rotation))))

    def overlaps(self, values: Tensor) -> Tensor:
        """⟨state|function⟩ as (n, states), of any functions (n, points)."""
        return _product(values, self.values().mH)


@dataclass(frozen=True, eq=False)
class GridStates(States):
    """States that are held on the ``grid``, (states, points)."""

    grid: Tensor

    def values(self, part: slice = slice(None)) -> Tensor:
        return self.grid[part]


@dataclass(frozen=True, eq=False)
class PlaneWaveStates(States):
    """States at Γ, where a cell can be too large for all to fit on a grid of that ``shape``."""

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


@dataclass(frozen=True, eq=False)
class GroundState:
    """The ground state of one spin channel. Atomic units.

    Attributes:
        system: The one that was solved, with any repair of its basis.
        states: At each of the system's ``k_points``.
        potential: The self-consistent local one, if it was solved in plane waves.
        solver: PySCF's, if it was solved there.
        lift: What opens a narrow gap. All states and levels have it.
        special: The levels at those :func:`special_points` that the mesh lacks, if they are known.
    """

    system: System
    states: list[States]
    potential: Tensor | None = None
    solver: Any = None
    lift: Lift | None = None
    special: list[Tensor] | None = None

    @property
    def n_occupied(self) -> int:
        return self.system.n_occupied

    @property
    def gamma(self) -> States:
        return self.states[0]

    @cached_property
    def bands(self) -> Tensor:
        """The levels (K, occupied + 1) in eV.

        A crystal adds its special points, where bands often meet.
        """
        levels = [states.energies for states in self.states]
        if self.special is not None:
            levels += self.special
        elif self.system.crystal:
            levels += in_parallel(lambda k: self.at(k).energies, special_points(self.system))
        return HARTREE * torch.stack([energies[: self.n_occupied + 1] for energies in levels])

    @property
    def edges(self) -> tuple[float, float]:
        """The highest occupied and the lowest empty of the :attr:`bands`, in eV."""
        top = float(self.bands[:, -2].max()) if self.n_occupied else -math.inf
        return top, float(self.bands[:, -1].min())

    @property
    def gap(self) -> float:
        """The gap between the :attr:`edges`, in eV."""
        return self.edges[1] - self.edges[0]

    @cached_property
    def positions(self) -> Tensor:
        """The :func:`position_matrices` of the occupied orbitals, where Γ is the only k-point."""
        return position_matrices(self.system, self.gamma.values(slice(self.n_occupied)))

    def at(self, k: Tensor | None, step: Tensor | None = None) -> Levels:
        """The levels at any k-point, or a ``step`` in bohr⁻¹ from it and in its basis."""
        assert self.potential is not None
        levels = Levels(self.system, tuple(self.potential.shape), k, step).solve(self.potential)
        return self.lift(levels) if self.lift else levels

    def bloch_sums(self, rotations: Sequence[Tensor], first: int = 0) -> list[Tensor]:
        """:meth:`States.combined` at each k-point."""
        return [s.combined(u, first) for s, u in zip(self.states, rotations, strict=True)]


def special_points(crystal: System) -> list[Tensor]:
    """The inequivalent special points of the standard path."""
    special = torch.stack(list(BandPath.of(crystal.atoms).points.values()))
    return [k for k, _ in crystal.symmetry.irreducible(special)]


def states_of(levels: Levels, shape: tuple[int, ...]) -> States:
    common = levels.energies, matmul(levels.to_functions, levels.vectors), levels.overlap
    if levels.waves.real:
        return PlaneWaveStates(*common, levels, shape, lift=levels.lift)
    return GridStates(*common, levels.waves.orbitals(levels.lowest(), shape), lift=levels.lift)


def _product(left: Tensor, right: Tensor) -> Tensor:
    dtype = torch.cfloat if left.is_complex() or right.is_complex() else torch.float32
    return left.to(dtype) @ right.to(dtype)
