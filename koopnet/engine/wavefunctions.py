"""The first two steps of a calculation: the ground state, and its variational orbitals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from koopnet.engine.koopmans.hamiltonian import dft_hamiltonian, joined
from koopnet.engine.koopmans.screening import check_minority
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.scf.molecule import solve_molecule
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.moments import Moments, check_moments
from koopnet.engine.system.system import System
from koopnet.engine.wannier.checks import report
from koopnet.engine.wannier.orbitals import Orbitals, variational_orbitals
from koopnet.engine.wannier.reversed import reversed_orbitals, with_images


def ground_states(
    system: System, settings: EngineSettings, stored: Sequence[Tensor] | None = None
) -> list[GroundState]:
    """The ground state of each spin channel, from any ``stored`` coefficients of its orbitals."""
    solve = solve_cell if system.periodic else solve_molecule
    if stored is None or system.crystal:  # whose SCF has other k-points than its orbitals
        return solve(system, settings, stored)
    pairs = zip(stored, system.channels, strict=True)
    return solve(system, settings, [c[0, :, : own.n_occupied].double() for c, own in pairs])


@dataclass(frozen=True, eq=False)
class Wavefunctions:
    """The ground state and the variational orbitals of each spin channel, n orbitals in all.

    Attributes:
        reversed: Whether the orbitals of spin down are images of those of spin up.
    """

    grounds: Sequence[GroundState]
    channels: Sequence[Orbitals]
    reversed: bool = False

    @classmethod
    def localized(cls, grounds: Sequence[GroundState], settings: EngineSettings) -> "Wavefunctions":
        channels: list[Orbitals] = []
        for ground in grounds:
            if channels and (images := reversed_orbitals(channels[0], ground)):
                return cls(grounds, [*channels, images], reversed=True)
            orbitals, faults = variational_orbitals(ground, settings)
            report(faults)
            channels.append(orbitals)
        return cls(grounds, channels)

    def __len__(self) -> int:
        return sum(map(len, self.channels))

    @cached_property
    def system(self) -> System:
        """The system of both spins, with any repair of its basis."""
        system = self.grounds[0].system
        return replace(system, spin=None) if system.polarized else system

    @property
    def distinct(self) -> Sequence[Orbitals]:
        """The channels that are no image of another."""
        return self.channels[:1] if self.reversed else self.channels

    @cached_property
    def dft(self) -> Tensor:
        """The base functional's Hamiltonian (N, n, n) in eV, with a block for each cell."""
        return joined(map(dft_hamiltonian, self.grounds, self.channels))

    @cached_property
    def representatives(self) -> Tensor:
        """Each orbital's equivalent and its stand-in, (2, n): :meth:`Orbitals.representatives`."""
        levels, found = self.dft[0].diag().split(list(map(len, self.channels))), list[Tensor]()
        for ground, own, energies in zip(self.grounds, self.distinct, levels, strict=False):
            first = found[0].shape[1] if found else 0
            found.append(first + own.representatives(ground.edges[0] - energies))
        return torch.cat(found, dim=1).repeat(1, 1 + self.reversed)

    def coefficients(self) -> Tensor:
        """The orbitals in the basis, (K, basis, n)."""
        return torch.cat(list(map(Orbitals.coefficients, self.channels, self.grounds)), dim=2)

    def with_images(self, blocks: Tensor) -> Tensor:
        """A matrix (N, n, n) between all orbitals, from that of the :attr:`distinct` channels."""
        if not self.reversed:
            return blocks
        return with_images(blocks[:, : len(self.channels[0])], self.system)

    def moments(self, functional: str) -> Moments:
        """The atoms' magnetic moments, once they have passed their checks."""
        up, down = self.channels
        check_minority(self.channels, functional)
        check_moments(self.system, moments := Moments.of(self.system, up.density - down.density))
        return moments
