"""What a gradient functional adds to the LDA's energy of emptying or filling a frozen orbital."""

from collections.abc import Sequence

import torch
from pyscf.dft.numint import NumInt
from torch import Tensor

from koopnet.engine.gga import gradient_energy
from koopnet.engine.koopmans.frozen import CHUNK, both_spins, within_reach
from koopnet.engine.settings import LDA
from koopnet.engine.system.system import System
from koopnet.engine.terms.local import for_libxc
from koopnet.numerics.grid import reciprocal, wave_indices

_REMNANT = 0.03  # of one spin's density
NEGLIGIBLE = 1e-7  # bohr⁻³ of an orbital's density


class Slopes:
    """Gradients on a system's grid, by Fourier transform."""

    def __init__(self, system: System) -> None:
        self.shape, self.voxel = system.shape, system.voxel
        indices = wave_indices(system.shape, system.cell)
        # The highest wave of an even grid has no slope at its points.
        indices *= 2 * indices.abs() < torch.tensor(system.shape)
        self.derivatives = 1j * (indices @ reciprocal(system.cell)).movedim(-1, 0).float()

    def of(self, values: Tensor) -> Tensor:
        """(4, points): the values, and then their gradient."""
        spectrum, terms = torch.fft.rfftn(values.view(self.shape)), values.repeat(4, 1)
        for slope, derivative in zip(terms[1:], self.derivatives, strict=True):
            slope.copy_(torch.fft.irfftn(derivative * spectrum, self.shape).flatten())
        return terms

    def adjoint(self, terms: Tensor) -> Tensor:
        """The potential (points,) that acts as ``terms`` (4, points) do on :meth:`of`."""
        spectra = torch.fft.rfftn(terms[1:].float().view(3, *self.shape), dim=(1, 2, 3))
        return (
            terms[0] - torch.fft.irfftn((self.derivatives * spectra).sum(0), self.shape).flatten()
        )

    def of_square(self, orbital: Tensor) -> Tensor:
        """The same for an orbital's density, of which the grid need not hold all waves."""
        return self.of(orbital).mul_(orbital).mul_(torch.tensor([[1], [2], [2], [2]]) / self.voxel)


class GradientTerms:
    """Densities come with their gradient, as (4, points). ``densities`` are each channel's."""

    def __init__(self, system: System, xc: str, densities: Sequence[Tensor]) -> None:
        self.voxel, self.xc, self.spins = system.voxel, xc, both_spins(densities)
        if xc != LDA:
            self.energy, self.potential = system.pointwise(self._at_rest, *self.spins)
            self.potential[[not own.any() for own in self.spins]] = 0  # as in the ground state

    def curvature(self, density: Tensor, occupied: bool, spin: int) -> Tensor:
        """The part of U, in hartree."""
        if self.xc == LDA:
            return torch.zeros((), dtype=torch.float64)
        near, change, spins = self._changed(density, occupied, spin)
        linear = (self.potential[spin][:, near] * change).sum(0)
        return 2 * self.voxel * (self._energy(spins) - self.energy[near] - linear).sum()

    def potentials(self, density: Tensor, occupied: bool, spin: int) -> Tensor:
        """The parts of Δv↑ and Δv↓, (2, 4, points), as they act on a density and its gradient."""
        near, change, spins = self._changed(density, occupied, spin)
        if occupied:
            # A GGA's correlation potential diverges as (1 − ζ)^(−1/3) in a spin that is emptied,
            # although no electron is left there to feel it. So a little of the orbital stays.
            left = spins[spin, 0].clamp(min=0) / self.spins[spin][0, near]
            spins[spin] -= _REMNANT * torch.exp(-left / _REMNANT) * change
        result = torch.zeros(2, *density.shape, dtype=torch.float64)
        result[..., near] = self._potential(spins) - self.potential[..., near]
        return -result if occupied else result

    def _changed(self, density: Tensor, occupied: bool, spin: int) -> tuple[Tensor, Tensor, Tensor]:
        """The points that an orbital reaches, and there the change and the spins after it."""
        near = within_reach(density[0] * (density[0] > NEGLIGIBLE), self.spins[spin][0])
        spins = torch.stack([own[:, near] for own in self.spins])
        spins[spin] += (change := (-1 if occupied else 1) * density[:, near].double())
        return near, change, spins

    def _at_rest(self, *spins: Tensor) -> tuple[Tensor, Tensor]:
        return self._energy(both := torch.stack(spins)), self._potential(both)

    def _energy(self, spins: Tensor) -> Tensor:
        """(points,), the energy density beyond the LDA's."""
        return torch.cat([gradient_energy(self.xc, chunk) for chunk in spins.split(CHUNK, dim=2)])

    def _potential(self, spins: Tensor) -> Tensor:
        """(2, 4, points), the slopes of that in each spin."""
        spins[:, 0].clamp_(min=0)
        slopes = NumInt().eval_xc_eff(self.xc, for_libxc(spins), 1)[1]
        slopes[:, 0] -= NumInt().eval_xc_eff(LDA, spins[:, 0].numpy(), 1)[1][:, 0]
        return torch.from_numpy(slopes)
