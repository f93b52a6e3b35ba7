"""Fourier-space electrostatics on a snapshot's grid or on a coarser one. Atomic units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.numerics.grid import (
    coulomb_kernel,
    crop_spectrum,
    ewald_sum,
    frequencies,
    squared_wavenumbers,
    volume,
)
from koopnet.numerics.units import BOHR
from koopnet.runtime.devices import in_widest_float

_COARSE_STEP = 0.55  # bohr; enough for a field smoothed over 0.7 bohr
_FAST_SIZES = sorted(
    2**a * 3**b * 5**c * 7**d
    for a in range(10)
    for b in range(5)
    for c in range(3)
    for d in range(2)
)


def fast_size(least: float) -> int:
    return next(size for size in _FAST_SIZES if size >= least - 1e-6)


class Grid:
    """Tables for ``cell`` (in Å) and ``shape``, on the device and in the dtype of ``like``."""

    def __init__(self, cell: Tensor, shape: Sequence[int], like: Tensor) -> None:
        self.shape = tuple(shape)
        self.volume = volume(cell / BOHR).to(like)
        self.voxel = self.volume / math.prod(shape)
        self.madelung = ewald_sum(cell / BOHR).to(like)
        self.g2 = squared_wavenumbers(in_widest_float(cell / BOHR, like.device), shape).to(like)
        self.coulomb = coulomb_kernel(self.g2) + 0j  # or every product would convert it

    @classmethod
    def coarse(cls, cell: Tensor, like: Tensor) -> "Grid":
        """The grid for smoothed fields. It is never finer than that of ``like``."""
        needed = (cell.norm(dim=1) / BOHR / _COARSE_STEP).tolist()
        shape = [min(n, fast_size(size)) for size, n in zip(needed, like.shape, strict=True)]
        return cls(cell, shape, like)

    def crop(self, spectrum: Tensor) -> Tensor:
        return crop_spectrum(spectrum, self.shape)

    def translated(self, spectra: Tensor, shifts: Tensor) -> Tensor:
        """(b, points) from ``spectra``, moved by ``shifts`` (b, 3) in lattice vectors."""
        waves = zip(frequencies(self.shape, shifts), shifts.T, strict=True)
        x, y, z = (torch.exp(-2j * math.pi * shift.outer(m)) for m, shift in waves)
        return self.to_values(spectra * (x[:, :, None] * y[:, None])[..., None] * z[:, None, None])

    def to_spectrum(self, values: Tensor) -> Tensor:
        """From (..., points)."""
        return torch.fft.rfftn(values.unflatten(-1, self.shape), self.shape, norm="forward")

    def to_values(self, spectrum: Tensor) -> Tensor:
        """To (..., points)."""
        values: Tensor = torch.fft.irfftn(spectrum, self.shape, norm="forward")
        return values.flatten(-3)

    def potential(self, density: Tensor) -> Tensor:
        return self.to_values(self.coulomb * self.to_spectrum(density))

    def smoothing(self, width: float) -> Tensor:
        return torch.exp((-self.g2 * width**2 / 2).clamp(min=-40))

    def integral(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.linalg.vecdot(left, right) * self.voxel

    def self_energy(self, density: Tensor, potential: Tensor) -> Tensor:
        """The Hartree self-energy of a unit charge, with its images taken out as point charges."""
        return (self.integral(density, potential) + self.madelung) / 2
