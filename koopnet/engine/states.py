"""A ground state's canonical orbitals, of which only those that are asked for come on the grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from koopnet.core.products import matmul
from koopnet.core.units import HARTREE
from koopnet.engine.localization import position_matrices
from koopnet.engine.system import System


@dataclass(frozen=True, eq=False)
class GroundState:
    """Canonical orbitals: ``coefficients`` (basis, states), and ascending ``energies`` in hartree.

    Nearly dependent combinations are dropped, so there may be fewer states than functions.
    ``system`` is the one that was solved, with any repair of its basis. Orbitals on its grid are
    float32 rows of norm 1.
    """

    system: System
    solver: Any
    coefficients: Tensor
    energies: Tensor
    overlap: Tensor

    @property
    def n_occupied(self) -> int:
        return self.system.electrons // 2

    @property
    def gap(self) -> float:
        """In eV."""
        return HARTREE * float(self.energies.diff()[self.n_occupied - 1])

    @cached_property
    def positions(self) -> Tensor:
        """The :func:`position_matrices` of the occupied orbitals."""
        return position_matrices(self.system, self.lowest(self.n_occupied))

    def lowest(self, count: int | None = None) -> Tensor:
        """(count, points). By default all."""
        return self._sampled[:count]

    def combined(self, rotation: Tensor, first: int = 0) -> Tensor:
        """(k, points), for combinations (m, k) of the m states from the ``first`` on."""
        return rotation.T.float() @ self._sampled[first : first + len(rotation)]

    def overlaps(self, values: Tensor) -> Tensor:
        """(k, states), of any functions (k, points)."""
        return values @ self._sampled.T

    @cached_property
    def _sampled(self) -> Tensor:
        return self.system.evaluate(self.coefficients.float())


class PlaneWaveState(GroundState):
    """Its ``solver`` is a :class:`PeriodicSCF` at Γ, whose basis takes the place of the grid."""

    def lowest(self, count: int | None = None) -> Tensor:
        return self._on_grid(self._vectors[:, :count])

    def combined(self, rotation: Tensor, first: int = 0) -> Tensor:
        return self._on_grid(
            matmul(self._vectors[:, first : first + len(rotation)], rotation.float())
        )

    def overlaps(self, values: Tensor) -> Tensor:
        (levels,), shape = self.solver.levels, self.system.shape
        batches = levels.waves.batches(values, shape)
        rows = torch.cat([levels.waves.from_grid(batch, shape) for batch in batches])
        return matmul(levels.basis.project(rows).T, self._vectors)

    @cached_property
    def _vectors(self) -> Tensor:
        vectors: Tensor = self.solver.levels[0].vectors.float()
        return vectors

    def _on_grid(self, vectors: Tensor) -> Tensor:
        (levels,) = self.solver.levels
        values: Tensor = levels.waves.to_grid(levels.basis.combine(vectors.T), self.system.shape)
        return values
