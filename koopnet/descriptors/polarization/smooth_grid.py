"""Densities without their sharpest waves, on a grid that follows from the lattice alone."""

import math
from functools import cached_property

import torch
from torch import Tensor

from koopnet.descriptors.electrostatic.grid import fast_size
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import AXES, reduced
from koopnet.numerics.minimum_image import minimum_image_kernel
from koopnet.numerics.units import BOHR
from koopnet.runtime.devices import batch_size, in_widest_float

_CPU_CHUNK = 16
_STEP = 0.5  # bohr
_FADE = 4.8  # bohr⁻¹; a quartic fade keeps each density's second moments


class SmoothGrid(FourierGrid):
    """What is left depends little on the code's cutoff and pseudopotentials. In float32.

    Args:
        cell: (3, 3) in Å, that of the densities. The grid fills the reduced one.
        total: One of the densities, for its shape and device.
        periodic: If not, a charge does not feel its images.

    Attributes:
        width: In bohr, the distance to the nearest image that a charge feels.
    """

    def __init__(self, cell: Tensor, total: Tensor, periodic: bool) -> None:
        lattice, like = reduced(cell), total.new_zeros((), dtype=torch.float32)
        shape = [fast_size(length / BOHR / _STEP) for length in lattice.norm(dim=1).tolist()]
        self.width = lattice.norm(dim=1).min().to(like) / BOHR if periodic else math.inf
        # In a frame of its own, so that turning the cell changes nothing.
        frame = in_widest_float(torch.linalg.cholesky(lattice @ lattice.T) / BOHR, like.device)
        super().__init__(frame, shape, like)
        self.cell, own = frame.to(like), self.indices
        inside = (2 * own.abs() < own.new_tensor(shape)).all(-1)  # an even grid's last has no slope
        self.derivatives = 1j * inside * self.vectors
        if not periodic:
            self.madelung = torch.zeros_like(like)
            self.coulomb = minimum_image_kernel(frame, shape).to(like) + 0j

        waves = (own @ (cell.to(lattice) @ lattice.inverse()).T.detach().to(own)).round().long()
        sizes, self._mirrored = waves.new_tensor(total.shape), waves[..., 2] < 0
        held = (2 * waves.abs() < sizes).all(-1) & inside
        kept = waves.where(~self._mirrored[..., None], -waves) * held[..., None]
        self._source, self._waves = (kept % sizes).unbind(-1), waves.to(like)
        fade = torch.exp(-(self.g2 / _FADE**2).square().clamp(max=40))
        self._fade = BOHR**3 * fade * held.to(like)

    def take(self, densities: Tensor) -> Tensor:
        """The spectra on this grid of densities (..., n1, n2, n3) in Å⁻³."""
        taken = torch.fft.rfftn(densities.float(), dim=AXES, norm="forward")[..., *self._source]
        return taken.where(~self._mirrored, taken.conj()) * self._fade

    def phases(self, shifts: Tensor) -> Tensor:
        """What moves spectra by ``shifts`` (b, 3), in units of the densities' lattice vectors."""
        return torch.exp(-2j * math.pi * (self._waves @ shifts.T).movedim(-1, 0))

    @cached_property
    def chunk(self) -> int:
        """How many orbitals to take at a time."""
        return batch_size(2 * self.g2.nbytes, self.g2.device, 2 * _CPU_CHUNK * self.g2.nbytes)

    def squared_slope(self, spectra: Tensor) -> Tensor:
        """|∇f|², (..., points)."""
        x, y, z = (self.to_values(slope * spectra).square() for slope in self.derivatives)
        return x + y + z
