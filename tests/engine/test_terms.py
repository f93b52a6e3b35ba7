import numpy as np
import pytest
import torch
from ase.build import molecule
from oracles import CELLS
from pyscf.dft import libxc

from koopnet.engine import gga, lda
from koopnet.engine.preparation import prepare
from koopnet.engine.settings import EngineSettings
from koopnet.engine.terms.hartree import Coulomb
from koopnet.engine.terms.position import spread_wavevectors


def test_the_lda_matches_libxc():
    up, down = 10 ** (
        4 * torch.rand(2, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 3.5
    )
    energy, potentials, *_ = libxc.eval_xc("slater,pw", (up.numpy(), down.numpy()), spin=1)
    ours = torch.stack(lda.energy_and_potentials(up, down), 1)
    np.testing.assert_allclose(
        ours, np.column_stack([energy * (up + down).numpy(), potentials[0]]), rtol=1e-6
    )
    kernels = libxc.eval_xc("slater,pw", (up.numpy(), down.numpy()), spin=1, deriv=2)[2][0]
    np.testing.assert_allclose(torch.stack(lda.kernels(up, down), 1), kernels, rtol=1e-5)
    more, less = (torch.stack(lda.energy_and_potentials(up * s, down)[1:]) for s in (1.001, 0.999))
    np.testing.assert_allclose(
        torch.stack(lda.kernels(up, down)[:2]), (more - less) / (0.002 * up), 1e-4
    )


@pytest.mark.parametrize("xc", ["pbe", "pbesol"])
def test_the_gga_matches_libxc(xc):
    draws = torch.rand(2, 4, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    densities = 10 ** (4 * draws[:, :1] - 3.5)
    spins = torch.cat([densities, 20 * densities ** (4 / 3) * (draws[:, 1:] - 0.5)], dim=1)
    energy = libxc.eval_xc(xc, spins.numpy(), spin=1)[0] * densities.sum((0, 1)).numpy()
    ours = lda.energy_and_potentials(*densities[:, 0])[0] + gga.gradient_energy(xc, spins)
    np.testing.assert_allclose(ours, energy, rtol=2e-6)


def test_the_open_coulomb_potential_of_a_gaussian():
    system = prepare(molecule("H2"), EngineSettings(vacuum=3, spacing=0.2))
    r = (system.points() - system.cell.sum(0) / 2 + 0.01).norm(dim=1)
    density = torch.exp(-(r**2)) / np.pi**1.5
    torch.testing.assert_close(Coulomb(system)(density), torch.erf(r) / r, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "cell", [*CELLS.values(), np.array([[4.0, 0, 0], [9.5, 5, 0], [-1, 2, 6]])]
)
def test_the_spread_is_isotropic_in_any_cell(cell):
    vectors, weights = spread_wavevectors(torch.tensor(cell))
    torch.testing.assert_close(vectors.T * weights @ vectors, torch.eye(3).double())
