"""What changing one orbital's occupation does while all orbitals stay frozen."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.system.system import System
from koopnet.engine.terms.hartree import Coulomb
from koopnet.engine.xc import LDA, lda_kernels

_LINEAR = 2e-3  # of one spin's density; a smaller change needs only the kernel
_NOTHING = 1e-9  # bohr⁻³


class Perturbation(NamedTuple):
    """The unscreened curvature U, and the potentials Δv↑ and Δv↓, (points,)."""

    curvature: Tensor
    up: Tensor
    down: Tensor


def both_spins(channels: Sequence[Tensor]) -> Sequence[Tensor]:
    """The densities of spin up and spin down, from each channel's."""
    return channels if len(channels) > 1 else [channels[0] / 2] * 2


def is_within_reach(density: Tensor, own: Tensor) -> Tensor:
    """True at the points where an orbital's density is no small change of its spin's."""
    return density > (_LINEAR * own).clamp_(min=_NOTHING)


def within_reach(density: Tensor, own: Tensor) -> Tensor:
    """The indices of those points."""
    return is_within_reach(density, own).nonzero()[:, 0]


def _lda(up: Tensor, down: Tensor) -> list[Tensor]:
    """The LDA's energy per volume, v↑ and v↓."""
    energy, potentials = LDA.potentials(torch.stack([up, down])[:, None])
    return [energy, *potentials[:, 0]]


class FrozenOrbitals:
    """Empties or fills one orbital of either spin. ``densities`` (points,) are each channel's.

    All points are those of the system's supercell.
    """

    def __init__(
        self, system: System, densities: Sequence[Tensor], kernel: Tensor | None = None
    ) -> None:
        self.system, self.voxel, self.spins = system, system.voxel, both_spins(densities)
        self.coulomb = Coulomb(system.whole, kernel=kernel)
        self.energy, *self.potentials = system.pointwise(_lda, *self.spins)

    @cached_property
    def kernels(self) -> list[Tensor]:
        return self.system.pointwise(lda_kernels, *self.spins)

    def finite(self, density: Tensor, occupied: bool, spin: int) -> Perturbation:
        """The whole change of occupation."""
        sign, near = -1 if occupied else 1, within_reach(density, self.spins[spin])
        spins, change = [own[near] for own in self.spins], sign * density[near]
        spins[spin] += change
        energy, *after = _lda(*spins)
        before, changes = [own[near] for own in self.potentials], self._linear(density, spin)
        xc = changes[spin].index_fill_(0, near, 0) @ density
        xc += 2 * ((energy - self.energy[near]).sum() - before[spin] @ change)
        for potential, new, old in zip(changes, after, before, strict=True):
            potential[near] = sign * (new - old)
        hartree = self.coulomb(density)
        return Perturbation(self.voxel * (hartree @ density + xc), *(v + hartree for v in changes))

    def second_order(self, density: Tensor, spin: int) -> Perturbation:
        """The limit of a small change: equation 9 of the paper."""
        hartree = self.coulomb(density)
        changes = [hartree + potential for potential in self._linear(density, spin)]
        return Perturbation(self.voxel * (changes[spin] @ density), *changes)

    def _linear(self, density: Tensor, spin: int) -> list[Tensor]:
        """The changes of the LDA's v↑ and v↓."""
        return [kernel * density for kernel in self.kernels[spin : spin + 2]]
