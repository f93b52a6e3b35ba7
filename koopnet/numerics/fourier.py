"""A periodic grid with its Fourier transform, on any device."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from koopnet.numerics.grid import (
    AXES,
    coulomb_kernel,
    crop_spectrum,
    ewald_sum,
    frequencies,
    reciprocal,
    volume,
)
from koopnet.runtime.devices import in_widest_float


class FourierGrid:
    """Values (..., points) and their spectra, whose first entry is the mean. Atomic units.

    Each table is made when it is first needed, and is differentiable in the cell.

    Args:
        cell: (3, 3), the lattice vectors as rows.
        shape: The points along each.
        like: A tensor with the tables' device and dtype. By default they are the cell's.
        real: Whether the values are real, so that a spectrum has only half of its last axis.
    """

    def __init__(
        self, cell: Tensor, shape: Sequence[int], like: Tensor | None = None, real: bool = True
    ) -> None:
        self._like = (cell if like is None else like).new_zeros(())
        self._cell, self.shape, self.real = cell, tuple(shape), real
        self.volume = volume(cell).to(self._like)
        self.voxel = self.volume / math.prod(shape)

    @cached_property
    def axes(self) -> list[Tensor]:
        """The whole-number frequencies along each axis of a spectrum."""
        return frequencies(self.shape, in_widest_float(self._cell, self._like.device), self.real)

    @property
    def indices(self) -> Tensor:
        """The three frequencies (..., 3) at each point of a spectrum."""
        return torch.stack(torch.meshgrid(*self.axes, indexing="ij"), dim=-1)

    @cached_property
    def vectors(self) -> Tensor:
        """The wave vectors G, (3, ...)."""
        return self._to_vectors(self.indices).to(self._like)

    @cached_property
    def g2(self) -> Tensor:
        """|G|²."""
        return self._to_vectors(self.indices).square().sum(0).to(self._like)

    @cached_property
    def coulomb(self) -> Tensor:
        """4π/G² without G = 0. It is complex, or every product would convert it."""
        return coulomb_kernel(self.g2) + 0j

    @cached_property
    def madelung(self) -> Tensor:
        return ewald_sum(self._cell).to(self._like)

    @cached_property
    def derivatives(self) -> Tensor:
        """iG, (3, ...), but that the highest wave of an even grid has no slope at its points."""
        indices = self.indices
        indices = indices * (2 * indices.abs() < indices.new_tensor(self.shape))
        return 1j * self._to_vectors(indices).to(self._like)

    def to_spectrum(self, values: Tensor) -> Tensor:
        transform = torch.fft.rfftn if self.real else torch.fft.fftn
        return transform(values.unflatten(-1, self.shape), dim=AXES, norm="forward")

    def to_values(self, spectrum: Tensor) -> Tensor:
        transform = torch.fft.irfftn if self.real else torch.fft.ifftn
        values: Tensor = transform(spectrum, self.shape, norm="forward")
        return values.flatten(-3)

    def crop(self, spectrum: Tensor) -> Tensor:
        """The part of a finer grid's spectrum that this one holds."""
        return crop_spectrum(spectrum, self.shape)

    def phases(self, shifts: Tensor) -> Tensor:
        """The factors (b, ...) that move a spectrum by ``shifts`` (b, 3) in lattice vectors."""
        pairs = zip(self.axes, shifts.T, strict=True)
        x, y, z = (torch.exp(-2j * math.pi * shift.outer(m.to(shift))) for m, shift in pairs)
        return (x[:, :, None] * y[:, None])[..., None] * z[:, None, None]

    def smoothing(self, width: float) -> Tensor:
        """The spectrum of a Gaussian with that standard deviation."""
        return torch.exp((-self.g2 * width**2 / 2).clamp(min=-40))

    def potential(self, density: Tensor) -> Tensor:
        """The Hartree potential."""
        return self.to_values(self.coulomb * self.to_spectrum(density))

    def with_gradient(self, values: Tensor, spectrum: Tensor | None = None) -> Tensor:
        """The values and then their gradient, (..., 4, points). Their ``spectrum`` may be known."""
        spectrum = self.to_spectrum(values) if spectrum is None else spectrum
        return torch.stack([values, *(self.to_values(d * spectrum) for d in self.derivatives)], -2)

    def divergence(self, field: Tensor) -> Tensor:
        """The divergence (..., points) of a vector field (..., 3, points)."""
        return self.to_values((self.derivatives * self.to_spectrum(field)).sum(-4))

    def integral(self, left: Tensor, right: Tensor) -> Tensor:
        """The integral of a product, row by row."""
        return torch.linalg.vecdot(left, right) * self.voxel

    def self_energy(self, density: Tensor, potential: Tensor) -> Tensor:
        """The Hartree self-energy of a unit charge, with its images taken out as point charges."""
        return (self.integral(density, potential) + self.madelung) / 2

    def _to_vectors(self, indices: Tensor) -> Tensor:
        return (indices @ reciprocal(self._cell.to(indices))).movedim(-1, 0)
