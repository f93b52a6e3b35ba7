"""What changing one orbital's occupation does while all orbitals stay frozen."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine import lda
from koopnet.engine.coulomb import Coulomb
from koopnet.engine.system import System

_CHUNK = 2**15  # points at a time, so that the LDA's intermediates stay in cache


class Perturbation(NamedTuple):
    """The unscreened curvature U, and the potentials Δv↑ and Δv↓, (points,)."""

    curvature: Tensor
    up: Tensor
    down: Tensor


class FrozenOrbitals:
    """Empties or fills one orbital in the up channel of the total density, (points,)."""

    def __init__(self, system: System, total: Tensor, kernel: Tensor | None = None) -> None:
        self.voxel, self.half = system.voxel, total / 2
        self.coulomb = Coulomb(system, kernel=kernel)
        self.energy, self.potential, _ = lda.energy_and_potentials(self.half, self.half)

    @cached_property
    def kernels(self) -> tuple[Tensor, Tensor]:
        return lda.kernels(2 * self.half)

    def finite(self, density: Tensor, occupied: bool) -> Perturbation:
        """The whole change of occupation."""
        sign = -1 if occupied else 1
        chunks = zip(
            (self.half + sign * density).split(_CHUNK), self.half.split(_CHUNK), strict=True
        )
        pieces = zip(*(lda.energy_and_potentials(*chunk) for chunk in chunks), strict=True)
        energy, up, down = map(torch.cat, pieces)
        hartree = self.coulomb(density)
        xc = (energy - self.energy).sum() - sign * (self.potential @ density)
        return Perturbation(
            self.voxel * (hartree @ density + 2 * xc),
            hartree + sign * (up - self.potential),
            hartree + sign * (down - self.potential),
        )

    def second_order(self, density: Tensor) -> Perturbation:
        """The limit of a small change: equation 9 of the paper."""
        hartree = self.coulomb(density)
        up, down = (hartree + kernel * density for kernel in self.kernels)
        return Perturbation(self.voxel * (up @ density), up, down)
