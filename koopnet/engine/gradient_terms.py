"""What a gradient functional adds to the LDA's energy of emptying or filling a frozen orbital."""

import torch
from pyscf.dft.numint import NumInt
from torch import Tensor

from koopnet.core.grid import frequencies, reciprocal
from koopnet.engine.settings import FUNCTIONALS
from koopnet.engine.system import System

_NEGLIGIBLE = 1e-7  # bohr⁻³ of an orbital's density


class GradientTerms:
    """Holds one spin's density and its gradient, (4, points), from ``occupied`` (k, points)."""

    def __init__(self, system: System, xc: str, occupied: Tensor) -> None:
        self.shape, self.voxel = system.shape, system.voxel
        self.xc = xc
        axes = frequencies(system.shape, system.cell)
        # The highest wave of an even grid has no slope at its points.
        axes = [m * (2 * m.abs() < n) for m, n in zip(axes, system.shape, strict=True)]
        indices = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
        self.derivatives = 1j * (indices @ reciprocal(system.cell)).movedim(-1, 0).float()
        self.half = torch.zeros(4, occupied.shape[1], dtype=torch.float64)
        for orbital in occupied:
            self.half += self._density(orbital)
        both = torch.stack([self.half, self.half])
        self.energy, self.potential = self._evaluate(both, 1)

    def curvature(self, orbital: Tensor, occupied: bool) -> Tensor:
        """The part of U, in hartree."""
        change = self._density(orbital)
        near = (change[0] > _NEGLIGIBLE).nonzero()[:, 0]
        half, change = self.half[:, near], (-1 if occupied else 1) * change[:, near]
        energy, _ = self._evaluate(torch.stack([half + change, half]), 0)
        linear = (self.potential[:, near] * change).sum(0)
        return 2 * self.voxel * (energy - self.energy[near] - linear).sum()

    def _density(self, orbital: Tensor) -> Tensor:
        """From the orbital's own slope, since the grid does not hold all waves of its square."""
        spectrum = torch.fft.rfftn(orbital.view(self.shape))
        slope = torch.fft.irfftn(self.derivatives * spectrum, self.shape).flatten(1)
        return torch.cat([orbital[None], 2 * slope]).double() * orbital / self.voxel

    def _evaluate(self, spins: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """The energy density beyond the LDA's and, for ``order`` 1, its slopes in spin up."""
        spins[:, 0].clamp_(min=0)
        full = NumInt().eval_xc_eff(self.xc, spins.numpy(), order)
        local = NumInt().eval_xc_eff(FUNCTIONALS["lda"][0], spins[:, 0].numpy(), order)
        energy = torch.from_numpy(full[0] - local[0]) * spins[:, 0].sum(0)
        if not order:
            return energy, torch.empty(0)
        full[1][0, 0] -= local[1][0, 0]
        return energy, torch.from_numpy(full[1][0])
