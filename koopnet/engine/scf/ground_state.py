"""The Kohn-Sham ground state of a molecule, of a cell at Γ, or of a crystal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from koopnet.core.units import HARTREE
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.states import States
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.system import System
from koopnet.engine.terms.position import position_matrices


@dataclass(frozen=True, eq=False)
class GroundState:
    """Atomic units.

    Attributes:
        system: The one that was solved, with any repair of its basis.
        states: At each of the system's ``k_points``.
        potential: The self-consistent local one, if it was solved in plane waves.
        solver: PySCF's, if it was solved there.
    """

    system: System
    states: list[States]
    potential: Tensor | None = None
    solver: Any = None

    @property
    def n_occupied(self) -> int:
        return self.system.n_occupied

    @property
    def gamma(self) -> States:
        return self.states[0]

    @cached_property
    def bands(self) -> Tensor:
        """(K, occupied + 1) in eV. A crystal adds its special points, where bands often meet."""
        levels = [states.energies for states in self.states]
        if self.system.crystal:
            special = torch.stack(list(BandPath.of(self.system.atoms).points.values()))
            levels += [self.at(k).energies for k, _ in self.system.symmetry.irreducible(special)]
        return HARTREE * torch.stack([energies[: self.n_occupied + 1] for energies in levels])

    @property
    def gap(self) -> float:
        """In eV, between the :attr:`bands`."""
        return float(self.bands[:, -1].min() - self.bands[:, -2].max())

    @cached_property
    def positions(self) -> Tensor:
        """The :func:`position_matrices` of the occupied orbitals, where Γ is the only k-point."""
        return position_matrices(self.system, self.gamma.values(slice(self.n_occupied)))

    def at(self, k: Tensor) -> Levels:
        """The levels at any k-point."""
        assert self.potential is not None
        return Levels(self.system, tuple(self.potential.shape), k).solve(self.potential)

    def bloch_sums(self, rotations: Sequence[Tensor], first: int = 0) -> list[Tensor]:
        """:meth:`States.combined` at each k-point."""
        return [s.combined(u, first) for s, u in zip(self.states, rotations, strict=True)]
