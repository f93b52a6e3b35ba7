import math

import pytest
import torch

from koopnet.descriptors.polarization.continuum import Continuum
from koopnet.descriptors.polarization.kirkwood import KirkwoodMedium
from koopnet.descriptors.polarization.lanczos import STRENGTHS, screened_response
from koopnet.descriptors.polarization.smooth_grid import SmoothGrid
from koopnet.numerics.units import BOHR


def gaussian_grid(length=12.0, width=1.5):
    """One Gaussian density in a cube. Lengths are in bohr."""
    cell, r = BOHR * length * torch.eye(3).double(), torch.arange(36) * length / 36 - length / 2
    line = torch.exp(-(r**2) / (2 * width**2)) / (math.sqrt(2 * math.pi) * width * BOHR)
    density = line[:, None, None] * line[:, None] * line
    grid = SmoothGrid(cell, density, periodic=True)
    return grid, grid.to_values(grid.take(density))


def test_the_model_medium_is_exact_for_harmonic_atoms():
    # Two electrons with ⟨x²⟩ = s² have ω = 1/2s², and the polarizability 2/ω².
    grid, density = gaussian_grid(14, 1.0)
    bare = 8 * torch.tensor(STRENGTHS)
    # Their dipole feels its own Hartree field, and that of the cubic lattice.
    own, lattice = 1 / (6 * math.sqrt(math.pi)), 4 * math.pi / (3 * grid.volume)
    expected = 4 * math.pi / grid.volume / (1 / bare + own - lattice)
    medium = KirkwoodMedium(grid, density[None])
    assert (medium.field_weights * medium.extents.spreads / 3).item() == pytest.approx(8, rel=1e-3)
    # The medium has more freedom than one dipole, so that is a lower bound, close if it is weak.
    excess = (medium.dielectric() - 1) / expected
    assert 1 < excess[0] < 1.1
    assert (excess.diff() > 0).all()


def test_a_uniform_continuum_screens_every_wave_by_its_dielectric_constant():
    grid, density = gaussian_grid()
    medium = Continuum(grid, torch.full_like(density, 0.02))
    eps = 1 + 4 * math.pi * medium.susceptibility[0] * torch.tensor(STRENGTHS)
    potential = grid.to_spectrum(density) * grid.coulomb
    energy = grid.integral(density, grid.to_values(potential))
    torch.testing.assert_close(medium.dielectric(), eps, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        medium.relax(potential[None])[0], energy * (1 - 1 / eps), rtol=2e-3, atol=0
    )


def test_lanczos_matches_a_dense_solution():
    generator = torch.Generator().manual_seed(0)
    k, h, v = torch.randn(3, 4, 4, generator=generator, dtype=torch.float64)
    k, h = k @ k.T, h @ h.T
    found = screened_response(
        v @ k, (v @ k * v).sum(1), lambda x: x @ k, lambda x: x @ h, torch.linalg.vecdot
    )
    for c, column in zip(STRENGTHS, found.T, strict=True):
        torch.testing.assert_close(column, (v @ (k.inverse() / c + h).inverse() * v).sum(1))
