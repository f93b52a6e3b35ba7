"""Densities without their sharpest waves, on a grid that follows from the lattice alone."""

import math

import torch
from torch import Tensor

from koopnet.core.grid import reciprocal, reduced, wave_indices
from koopnet.core.minimum_image import minimum_image_kernel
from koopnet.core.units import BOHR
from koopnet.descriptors.electrostatic.grid import Grid, fast_size

_STEP = 0.5  # bohr
_FADE = 4.8  # bohr⁻¹; a quartic fade keeps each density's second moments


class SmoothGrid(Grid):
    """What is left depends little on the code's cutoff and pseudopotentials. In float32.

    Args:
        cell: (3, 3) in Å, that of the densities. The grid fills the reduced one.
        total: One of the densities, for its shape and device.
        periodic: If not, a charge does not feel its images.
    """

    def __init__(self, cell: Tensor, total: Tensor, periodic: bool) -> None:
        lattice, like = reduced(cell), total.new_zeros((), dtype=torch.float32)
        shape = [fast_size(length / BOHR / _STEP) for length in lattice.norm(dim=1).tolist()]
        super().__init__(lattice, shape, like)
        # In a frame of its own, so that turning the cell changes nothing.
        self.cell = torch.linalg.cholesky(lattice @ lattice.T) / BOHR
        own = wave_indices(shape, cell)
        inside = (2 * own.abs() < torch.tensor(shape)).all(-1)  # an even grid's last has no slope
        self.slopes = 1j * (inside * (own @ reciprocal(self.cell)).movedim(-1, 0)).to(like)
        if not periodic:
            self.madelung = 0.0
            self.coulomb = minimum_image_kernel(self.cell, shape).to(like) + 0j

        waves = (own @ (cell @ lattice.inverse()).T).round().long()
        sizes, mirrored = torch.tensor(total.shape), waves[..., 2] < 0
        held = (2 * waves.abs() < sizes).all(-1) & inside
        i, j, k = (waves.where(~mirrored[..., None], -waves) * held[..., None] % sizes).unbind(-1)
        self._source = ((i * sizes[1] + j) * (sizes[2] // 2 + 1) + k).to(like.device)
        self._mirrored, self._waves = mirrored.to(like.device), waves.to(like)
        fade = torch.exp(-(self.g2 / _FADE**2).square().clamp(max=40))
        self._fade = BOHR**3 * fade * held.to(like)

    def take(self, density: Tensor) -> Tensor:
        """This grid's spectrum of a density (n1, n2, n3) in Å⁻³."""
        spectrum = torch.fft.rfftn(density.float().to(self.g2.device), norm="forward")
        taken = spectrum.flatten()[self._source]
        return taken.where(~self._mirrored, taken.conj()) * self._fade

    def phases(self, shift: Tensor) -> Tensor:
        """What moves a spectrum by ``shift`` (3,), in units of the densities' lattice vectors."""
        return torch.exp(-2j * math.pi * (self._waves @ shift.to(self._waves)))

    def squared_slope(self, spectra: Tensor) -> Tensor:
        """|∇f|², (..., points)."""
        x, y, z = (self.to_values(slope * spectra).square() for slope in self.slopes)
        return x + y + z
