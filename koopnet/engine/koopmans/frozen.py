"""What changing one orbital's occupation does while all orbitals stay frozen."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine import lda
from koopnet.engine.system.system import OCCUPATION, System
from koopnet.engine.terms.hartree import Coulomb

_CHUNK = 2**15  # points at a time, so that the LDA's intermediates stay in cache
_LINEAR = 2e-3  # of one spin's density; a smaller change needs only the kernel
_NOTHING = 1e-9  # bohr⁻³


class Perturbation(NamedTuple):
    """The unscreened curvature U, and the potentials Δv↑ and Δv↓, (points,)."""

    curvature: Tensor
    up: Tensor
    down: Tensor

    def channels(self) -> Tensor:
        """(2, points), the potentials that act on the charge and on the spin."""
        return torch.stack([self.up + self.down, self.up - self.down]).div_(2)


def within_reach(density: Tensor, half: Tensor) -> Tensor:
    """The indices of the points where an orbital's density is no small change of ``half``."""
    return (density > (_LINEAR * half).clamp_(min=_NOTHING)).nonzero()[:, 0]


class FrozenOrbitals:
    """Empties or fills one orbital in the up channel of the total density, (points,)."""

    def __init__(self, system: System, total: Tensor, kernel: Tensor | None = None) -> None:
        self.voxel, self.half = system.voxel, total / OCCUPATION
        self.coulomb = Coulomb(system, kernel=kernel)
        self.energy, self.potential, _ = lda.energy_and_potentials(self.half, self.half)

    @cached_property
    def kernels(self) -> tuple[Tensor, Tensor]:
        return lda.kernels(OCCUPATION * self.half)

    def finite(self, density: Tensor, occupied: bool) -> Perturbation:
        """The whole change of occupation."""
        sign, near = -1 if occupied else 1, within_reach(density, self.half)
        half, change, before = self.half[near], sign * density[near], self.potential[near]
        chunks = zip((half + change).split(_CHUNK), half.split(_CHUNK), strict=True)
        pieces = zip(*(lda.energy_and_potentials(*chunk) for chunk in chunks), strict=True)
        energy, *after = map(torch.cat, pieces)
        up, down = (kernel * density for kernel in self.kernels)
        xc = up.index_fill_(0, near, 0) @ density
        xc += 2 * ((energy - self.energy[near]).sum() - before @ change)
        up[near], down[near] = (sign * (potential - before) for potential in after)
        hartree = self.coulomb(density)
        return Perturbation(self.voxel * (hartree @ density + xc), up + hartree, down + hartree)

    def second_order(self, density: Tensor) -> Perturbation:
        """The limit of a small change: equation 9 of the paper."""
        hartree = self.coulomb(density)
        up, down = (hartree + kernel * density for kernel in self.kernels)
        return Perturbation(self.voxel * (up @ density), up, down)
