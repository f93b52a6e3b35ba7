"""What a gradient functional adds to the LDA's energy of emptying or filling a frozen orbital."""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.engine.koopmans.frozen import both_spins, within_reach
from koopnet.engine.system.system import System
from koopnet.engine.xc import Functional

_REMNANT = 0.03  # of one spin's density
NEGLIGIBLE = 1e-7  # bohr⁻³ of an orbital's density


class GradientTerms:
    """What a GGA adds to the frozen terms, from each channel's density and gradient (4, points)."""

    def __init__(self, system: System, xc: str, densities: Sequence[Tensor]) -> None:
        self.voxel, self.spins = system.voxel, both_spins(densities)
        self.xc = Functional(xc, local=False)
        self.energy, self.potential = system.pointwise(
            lambda *spins: self.xc.potentials(torch.stack(spins)), *self.spins
        )
        self.potential[[not own.any() for own in self.spins]] = 0  # as in the ground state

    def curvature(self, density: Tensor, occupied: bool, spin: int) -> Tensor:
        """The part of U, in hartree."""
        near, change, spins = self._changed(density, occupied, spin)
        linear = (self.potential[spin][:, near] * change).sum(0)
        return 2 * self.voxel * (self.xc.energy(spins) - self.energy[near] - linear).sum()

    def potentials(self, density: Tensor, occupied: bool, spin: int) -> Tensor:
        """The parts of Δv↑ and Δv↓, (2, 4, points), as they act on a density and its gradient."""
        near, change, spins = self._changed(density, occupied, spin)
        if occupied:
            # A GGA's correlation potential diverges as (1 − ζ)^(−1/3) in a spin that is emptied,
            # although no electron is left there to feel it. So a little of the orbital stays.
            left = spins[spin, 0].clamp(min=0) / self.spins[spin][0, near]
            spins[spin] -= _REMNANT * torch.exp(-left / _REMNANT) * change
        result = torch.zeros(2, *density.shape, dtype=torch.float64)
        result[..., near] = self.xc.potentials(spins)[1] - self.potential[..., near]
        return -result if occupied else result

    def _changed(self, density: Tensor, occupied: bool, spin: int) -> tuple[Tensor, Tensor, Tensor]:
        """The points that an orbital reaches, and there the change and the spins after it."""
        near = within_reach(density[0] * (density[0] > NEGLIGIBLE), self.spins[spin][0])
        spins = torch.stack([own[:, near] for own in self.spins])
        spins[spin] += (change := (-1 if occupied else 1) * density[:, near].double())
        return near, change, spins
