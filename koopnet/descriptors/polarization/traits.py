"""An orbital's size, its shape, and how it lies among the others. Atomic units."""

import torch
from torch import Tensor

from koopnet.descriptors.polarization.kirkwood import Extents, KirkwoodMedium

TRAITS = (
    *("log radius", "self-energy", "n^4/3", "n^2", "sharpness", "n ρ^1/3", "n/ρ^1/3"),
    *("n ρ[1]", "n ρ[2]", "reduced slope", "softness", "anisotropy", "share", "purity", "polarity"),
)
_VACUUM = 1e-4  # bohr⁻³


class Traits:
    """Most are logarithms, in units of the orbital's own radius."""

    def __init__(self, medium: KirkwoodMedium) -> None:
        self.grid = grid = medium.grid
        half = medium.filling * medium.densities.sum(0)
        spectrum, self.half = grid.to_spectrum(half), half.clamp(min=_VACUUM)
        near, far = (spectrum * grid.smoothing(width) for width in (1.0, 2.0))
        slope, self.floored = grid.squared_slope(spectrum), self.half + 10 * _VACUUM
        softness = (medium.field_weights @ medium.densities).clamp(min=0) / self.floored
        squares = sum(n.square().sum(0) for n in medium.densities.split(grid.chunk))
        purity = medium.filling * squares / self.floored.square()
        self.powers = half.new_tensor([1, 1, 1, 3, 2, 1, -1, 3, 3, 0, -2])  # of the radius
        self.weights = torch.stack(
            [
                self.half ** (1 / 3),
                self.floored ** (-1 / 3),
                grid.to_values(near),
                grid.to_values(far),
                (slope + 1e-12).sqrt() / self.floored ** (4 / 3),
                softness,
                purity,
                *grid.to_values(grid.derivatives * near),
            ]
        )

    def __call__(self, densities: Tensor, spectra: Tensor, extents: Extents) -> Tensor:
        """The traits (b, traits) of densities (b, points), whose spectra and extents are given."""
        grid, radius = self.grid, extents.spreads.sqrt()
        means = densities @ self.weights.T * grid.voxel
        square = grid.integral(densities, densities)
        sizes = [
            torch.ones_like(radius),
            grid.self_energy(densities, grid.to_values(spectra * grid.coulomb)),
            grid.integral(densities, densities.clamp(min=1e-9) ** (1 / 3)),
            square,
            grid.integral(densities, grid.to_values(spectra * grid.g2)) / square,
        ]
        scaled = torch.column_stack([*sizes, means[:, :6]]).clamp(min=1e-6).log()
        return torch.column_stack(
            [
                scaled + self.powers * radius.log()[:, None],
                extents.covariance.square().sum((1, 2)) / radius**4,
                grid.integral(densities, (densities / self.floored).clamp(0, 1)),
                means[:, 6],
                (means[:, 7:].square().sum(1) / means[:, 2].square() + 1e-3).sqrt(),
            ]
        )
