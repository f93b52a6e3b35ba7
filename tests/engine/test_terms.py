import numpy as np
import pytest
import torch
from ase.build import molecule
from oracles import CELLS
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt

from koopnet.engine.preparation import prepare
from koopnet.engine.settings import EngineSettings
from koopnet.engine.terms.hartree import Coulomb
from koopnet.engine.terms.position import spread_wavevectors
from koopnet.engine.xc import Functional, lda_kernels, long_range_exchange


def random_densities(spins):
    draws = torch.rand(spins, 4, 200, generator=torch.Generator().manual_seed(0)).double()
    densities = 10 ** (4 * draws[:, :1] - 3.5)
    return torch.cat([densities, 20 * densities ** (4 / 3) * (draws[:, 1:] - 0.5)], dim=1)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["slater,pw", "slater,pz", "pbe", "pbesol"])
def test_each_functional_and_its_derivatives_match_libxc(name, spins):
    functional = Functional(name)
    density = random_densities(spins)[:, : 4 if functional.is_gga else 1]
    energy, *theirs, _ = NumInt().eval_xc_eff(name, density.squeeze().numpy(), 2, spin=spins - 1)
    pairs = zip(
        functional.kernels(density), [energy * density[:, 0].sum(0).numpy(), *theirs], strict=True
    )
    for ours, reference in pairs:
        ours, reference = (np.reshape(own, (-1, 200)) for own in (ours.numpy(), reference))
        assert (abs(ours - reference) < 1e-9 * abs(reference).max(0)).all()


def test_the_parts_of_a_gga_add_up_and_the_kernel_is_the_potentials_slope():
    density, lda = random_densities(2), Functional()
    parts = lda.energy(density) + Functional("pbe", local=False).energy(density)
    torch.testing.assert_close(parts, Functional("pbe").energy(density), rtol=1e-5, atol=0)
    step = torch.tensor([1e-4, 0]).double()[:, None, None] * density
    more, less = (lda.potentials(density + sign * step)[1][:, 0] for sign in (1, -1))
    slopes = (more - less) / (2 * step[0, 0])
    torch.testing.assert_close(
        torch.stack(lda_kernels(*density[:, 0])[:2]), slopes, rtol=1e-5, atol=0
    )


def test_the_long_range_exchange_matches_libxc():
    density = random_densities(1)[0, 0]
    whole, short = (
        libxc.eval_xc(name, 2 * density.numpy(), omega=omega)[1][0]
        for name, omega in (("slater,", None), ("lda_x_erf,", 0.4))
    )
    np.testing.assert_allclose(long_range_exchange(density, 0.4), whole - short, rtol=1e-8)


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
