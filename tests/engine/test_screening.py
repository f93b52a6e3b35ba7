import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import molecule
from oracles import gap
from pyscf import dft

import koopnet
from koopnet import KoopnetError
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.numerics.grid import madelung, screened_madelung


def test_second_order_screening_is_the_curvature_of_scf_energies():
    calculation = Calculation(
        molecule("H2O"),
        EngineSettings("lda", orbitals="kohn_sham", screening="second_order", vacuum=4),
    )
    record, solver = calculation.run([3]), calculation.ground.solver.to_uks()
    solver.conv_tol = 1e-11

    def energy(removed):
        occupations = np.zeros((2, solver.mol.nao))
        occupations[:, :4] = 1
        occupations[0, 3] -= removed
        solver.get_occ = lambda *_: occupations
        return solver.kernel()

    curvature = (energy(0.02) + energy(-0.02) - 2 * energy(0)) / 0.02**2
    assert record.alphas[3] * record.response.curvature[3] == pytest.approx(curvature, rel=5e-3)


@pytest.fixture(scope="module")
def water():
    return Calculation(molecule("H2O"), EngineSettings(vacuum=4)).run()


def test_dscf_agrees_with_the_response(water):
    dscf = Calculation(molecule("H2O"), EngineSettings(vacuum=4, screening="dscf")).run([0, 2, 4])
    torch.testing.assert_close(dscf.alphas[[0, 2, 4]], water.alphas[[0, 2, 4]], rtol=0, atol=0.025)


def test_a_diverging_spin_response_is_not_passed_on():
    def alpha(length, **settings):
        atoms = Atoms("LiH", [(0, 0, 0), (0, 0, length)])
        settings = EngineSettings(vacuum=4, orbitals="kohn_sham", **settings)
        return float(Calculation(atoms, settings).run([1]).alphas[1])

    exact = alpha(2.35, screening="dscf")
    assert alpha(2.35) == pytest.approx(exact, abs=1e-3)
    with pytest.warns(koopnet.KoopnetWarning, match="makes α too low"):
        assert alpha(2.35, screening="gradient") < exact - 0.1
    with pytest.warns(koopnet.KoopnetWarning, match="from ΔSCF"):
        assert 0.5 < alpha(2.8) < 0.7


def test_a_negative_alpha_is_refused():
    atoms = Atoms("LiH", [(0, 0, 0), (0, 0, 2.86)])
    settings = EngineSettings(vacuum=4, orbitals="kohn_sham", screening="second_order")
    with (
        pytest.warns(koopnet.KoopnetWarning, match="spin polarization"),
        pytest.raises(KoopnetError, match="outgrows"),
    ):
        Calculation(atoms, settings).run([1])


@pytest.mark.parametrize("orbital", [3, 4])
def test_the_frozen_curvature_is_the_base_functionals(orbital):
    calculation = Calculation(molecule("H2O"), EngineSettings(orbitals="kohn_sham", vacuum=6))
    ground, sign = calculation.ground, -1 if orbital < 4 else 1
    vector, solver = (
        ground.gamma.coefficients[:, orbital].numpy(),
        dft.UKS(ground.solver.mol, xc="pbe"),
    )
    before = np.array([ground.solver.make_rdm1() / 2] * 2)
    after = before + np.array([sign * np.outer(vector, vector), 0 * before[1]])
    level = vector @ solver.get_fock(dm=before)[0] @ vector
    change = solver.energy_tot(after) - solver.energy_tot(before) - sign * level
    ours = calculation.screening.unscreened(torch.tensor([orbital]))[0]
    assert ours.item() == pytest.approx(2 * change.item(), abs=0.002)  # the LDA's is 0.02 off


def test_localized_orbitals_come_in_equivalent_pairs(water):
    assert water.alphas.sort().values.view(3, 2).diff().max() < 1e-3


def test_labels_can_be_added_to_a_stored_snapshot_in_little_memory(water, tmp_path):
    settings = EngineSettings(vacuum=4, memory_gb=0.01)
    save_record(Calculation(molecule("H2O"), settings).run([1]), tmp_path / "part")
    earlier = load_record(tmp_path / "part")
    assert earlier.alphas.isfinite().tolist() == [False, True, False, False, False, False]
    torch.testing.assert_close(
        Calculation(molecule("H2O"), settings, earlier=earlier).run().alphas,
        water.alphas,
        rtol=0,
        atol=1e-3,
    )


@pytest.mark.parametrize("length", [3, 4])
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_the_gradient_terms_stay_small_where_one_orbital_is_a_whole_spin(length):
    atoms = molecule("H2", cell=[length] * 3, pbc=True)
    local, gradient = (
        koopnet.calculate(atoms, screening=s).alphas for s in ("response", "gradient")
    )
    torch.testing.assert_close(gradient, local, rtol=0, atol=0.03)


def test_the_image_correction_in_a_medium():
    cell = torch.tensor([[9.0, 0, 0], [2, 8, 0], [0, 1, 12]]).double()
    assert screened_madelung(cell, 3 * torch.eye(3).double()) == pytest.approx(madelung(cell) / 3)
    # Far apart, the images are charged sheets, which feel only the constant across them.
    medium = torch.tensor([5.0, 4.0, 2.0]).double().diag()
    short, long = (
        screened_madelung(torch.tensor([3.0, 3, c]).double().diag(), medium) for c in (30, 40)
    )
    assert long - short == pytest.approx(-np.pi / 3 * 10 / 9 / 2)


@pytest.mark.slow
def test_an_elongated_cell_takes_its_own_dielectric_tensor():
    short, long = (koopnet.calculate(molecule("H2O"), cell=[4, 4, length]) for length in (22, 28))
    # With one ε∞ for both, the gap would widen by 0.7 eV.
    assert gap(long) == pytest.approx(gap(short), abs=0.2)
    with pytest.raises(KoopnetError, match="elongated, and an orbital spreads"):
        koopnet.calculate(Atoms("He"), cell=[3, 3, 24])
    with pytest.raises(KoopnetError, match=r"elongated.*engine\.eps_inf=1\.15"):
        koopnet.calculate(Atoms("He"), cell=[3, 3, 24], eps_inf=1.15)
