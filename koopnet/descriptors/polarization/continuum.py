"""A dielectric continuum from the total density, which no choice of orbitals changes.

Each point has the susceptibility χ = ρ/ω². Its gap ω is the mean von Weizsäcker energy of the
electrons around it, which is exact for a one-electron tail, and a share of k_F². Atomic units.
"""

import math

import torch
from torch import Tensor

from koopnet.descriptors.polarization.lanczos import screened_response
from koopnet.descriptors.polarization.smooth_grid import SmoothGrid

LOCAL = ("log ρ", "log gap", "reduced slope", "curvature", "contrast")
_AROUND = 0.7  # bohr
_FERMI = 0.12
_VACUUM = 2e-4  # bohr⁻³


class Continuum:
    """A dielectric continuum in the ``total`` density (points,).

    ``local`` holds a few traits of each point, (traits, points).
    """

    def __init__(self, grid: SmoothGrid, total: Tensor) -> None:
        self.grid, spectrum, rho = grid, grid.to_spectrum(total), total.clamp(min=0)

        def around(values: Tensor, width: float = _AROUND) -> Tensor:
            return grid.to_values(grid.to_spectrum(values) * grid.smoothing(width)).clamp(min=0)

        weizsaecker = grid.squared_slope(spectrum) / (8 * (rho + _VACUUM))
        near = around(rho) + _VACUUM
        # The floor is about a valence electron's binding energy, where the density runs out.
        energy = (around(weizsaecker) + 0.3 * _VACUUM) / near
        fermi = (3 * math.pi**2 * (rho + _VACUUM)) ** (2 / 3)
        gap = energy + _FERMI * fermi
        self.susceptibility = rho / gap.square()
        curvature = grid.to_values(-grid.g2 * spectrum) / (rho + _VACUUM)
        self.local = torch.stack(
            [
                (rho + _VACUUM).log(),
                gap.log(),
                ((weizsaecker / (rho + _VACUUM) + 0.01) / fermi).log(),
                (curvature / (8 * gap)).tanh(),
                ((around(rho, 2 * _AROUND) + _VACUUM) / near).log(),
            ]
        )

    def energies(self, spectra: Tensor) -> Tensor:
        """χ|∇v|², (b, points), of potentials that are given as spectra."""
        return self.susceptibility * self.grid.squared_slope(spectra)

    def relax(self, spectra: Tensor) -> Tensor:
        """∫v δρ in this cell, (b, strengths)."""
        induced = self._induce(spectra)
        return self._solve(induced, self._integral(induced, spectra))

    def dielectric(self) -> Tensor:
        """The continuum's own ε∞ with local fields, (strengths,)."""
        grid = self.grid
        induced = grid.derivatives * grid.to_spectrum(self.susceptibility)
        bare = (grid.voxel * self.susceptibility.sum()).expand(3)
        return 1 + 4 * math.pi / grid.volume * self._solve(induced, bare).mean(0)

    def _induce(self, spectra: Tensor) -> Tensor:
        """−∇·χ∇v. All fields from here on are spectra."""
        grid = self.grid
        x, y, z = (
            slope * grid.to_spectrum(self.susceptibility * grid.to_values(slope * spectra))
            for slope in grid.derivatives
        )
        return -(x + y + z)

    def _integral(self, left: Tensor, right: Tensor) -> Tensor:
        products = (left.conj() * right).real
        return self.grid.volume * (2 * products.sum((1, 2, 3)) - products[..., 0].sum((1, 2)))

    def _solve(self, induced: Tensor, bare: Tensor) -> Tensor:
        return screened_response(induced, bare, self._induce, self.grid.coulomb.mul, self._integral)
