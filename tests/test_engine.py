import itertools
from dataclasses import replace

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from oracles import CELLS, edges
from pyscf import dft, gto
from pyscf.dft import libxc
from pyscf.pbc import dft as pbc_dft
from scipy.spatial.transform import Rotation

import koopnet
from koopnet import KoopnetError
from koopnet.core.units import HARTREE
from koopnet.engine import lda
from koopnet.engine.basis.expansion import evaluate
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare
from koopnet.engine.response.dyson import coupled_response
from koopnet.engine.response.tiled import TiledSusceptibility
from koopnet.engine.scf.self_consistency import PeriodicSCF
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.system.elements import default_n_empty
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
    kernels = libxc.eval_xc("slater,pw", (up.numpy(), up.numpy()), spin=1, deriv=2)[2][0]
    np.testing.assert_allclose(torch.stack(lda.kernels(2 * up), 1), kernels[:, :2], rtol=1e-5)


def test_the_open_coulomb_potential_of_a_gaussian():
    system = prepare(molecule("H2"), EngineSettings(vacuum=3, spacing=0.2))
    r = (system.points() - system.cell.sum(0) / 2 + 0.01).norm(dim=1)
    density = torch.exp(-(r**2)) / np.pi**1.5
    torch.testing.assert_close(Coulomb(system)(density), torch.erf(r) / r, rtol=0, atol=1e-7)


@pytest.mark.parametrize("revision", [1, 2])
@pytest.mark.parametrize("name", [*CELLS, "molecule"])
def test_basis_functions_on_the_grid_are_sums_over_images(name, revision):
    atoms = molecule("H2O", cell=CELLS.get(name), pbc=name in CELLS)
    basis = {"H": [[0, [0.4, 1]], [1, [0.7, 1]]], "O": [[0, [1.1, 0.4], [0.3, 0.7]], [2, [0.6, 1]]]}
    system = prepare(atoms, EngineSettings(eps_inf=1, spacing=0.6, revision=revision))
    system = replace(system, basis=basis, free=0)
    mol = gto.M(atom=list(zip(atoms.symbols, system.atoms.positions, strict=True)), basis=basis)
    reach = range(-3, 4) if system.periodic else [0]
    reference = sum(
        mol.eval_gto(
            "GTOval", (system.points() + torch.tensor(step).double() @ system.cell).numpy()
        )
        for step in itertools.product(reach, repeat=3)
    )
    np.testing.assert_allclose(
        evaluate(system, torch.eye(mol.nao).double()).T / system.voxel**0.5, reference, atol=1e-5
    )


def test_the_periodic_scf_matches_pyscf():
    """Soft elements and a high cutoff, so that both codes hold the Gaussians whole."""
    atoms = bulk("AlP", "zincblende", 5.45)
    atoms.rattle(0.1)
    settings = EngineSettings(basis="gth-szv", diffuse={}, ke_cutoff=120)
    system = prepare(atoms, settings)
    ours = PeriodicSCF(system, "pbe", 120)
    assert ours.solve(1e-9, 30)
    theirs = pbc_dft.RKS(to_pyscf(system, 60).set(precision=1e-8).build(), xc="pbe").run()
    np.testing.assert_allclose(ours.levels[0].energies, theirs.mo_energy, atol=2e-4)


@pytest.mark.parametrize(
    "cell", [*CELLS.values(), np.array([[4.0, 0, 0], [9.5, 5, 0], [-1, 2, 6]])]
)
def test_the_spread_is_isotropic_in_any_cell(cell):
    vectors, weights = spread_wavevectors(torch.tensor(cell))
    torch.testing.assert_close(vectors.T * weights @ vectors, torch.eye(3).double())


@pytest.mark.parametrize(
    ("formula", "count"),
    {
        "H2O": 2,
        "C6H6": 15,
        "Si8": 16,
        "Mg4O4": 4,
        "Ar32": 32,
        "ZnS": 1,
        "TiO2": 5,
        "CsSnI3": 4,
    }.items(),
)
def test_default_numbers_of_empty_orbitals(formula, count):
    assert default_n_empty(Atoms(formula)) == count


def test_the_block_solver_matches_a_dense_solution():
    torch.manual_seed(0)
    points, voxel = 13 * 12 * 5, 0.3
    orbitals, energies = (
        torch.linalg.qr(torch.randn(points, 16)).Q.T,
        torch.linspace(-1, 2, 16).double(),
    )
    kernel, potentials = 200 * torch.rand(points), torch.randn(3, points)
    chi = TiledSusceptibility(orbitals, energies, 5, (13, 12, 5), voxel, 0, torch.device("cpu"))
    elements = chi.matrix_elements(potentials)

    pairs = (orbitals[:5, None] * orbitals[5:]).flatten(0, 1).double()
    gaps, b = (energies[5:] - energies[:5, None]).flatten(), pairs @ potentials.double().T
    dense = 4 * (b * torch.linalg.solve(gaps.diag() + 4 * pairs * kernel @ pairs.T / voxel, b)).sum(
        0
    )
    tolerance = torch.full((3,), 1e-7).double()
    ours, _ = coupled_response(chi, kernel.mul, potentials, elements, tolerance)
    torch.testing.assert_close(ours, dense, rtol=1e-4, atol=0)
    torch.testing.assert_close(
        chi.uncoupled(elements)[:, 0].double(), 4 * (b.T**2 / gaps).sum(1), rtol=1e-5, atol=0
    )


def test_the_third_order_is_that_of_exact_eigenvalues():
    torch.manual_seed(0)
    orbitals = torch.linalg.qr(torch.randn(60, 12)).Q.T
    energies, potential = torch.linspace(-1, 2, 12).double(), torch.randn(1, 60)
    chi = TiledSusceptibility(orbitals, energies, 4, (5, 4, 3), 0.3, 0, torch.device("cpu"))
    matrix = ((orbitals * potential) @ orbitals.T).double()

    def energy(strength):  # of both spins
        return 2 * torch.linalg.eigvalsh(energies.diag() + strength * matrix)[:4].sum()

    h = 0.005
    third = (energy(2 * h) - 2 * energy(h) + 2 * energy(-h) - energy(-2 * h)) / (12 * h**3)
    assert chi.third_order(potential).item() == pytest.approx(2 * third.item(), rel=2e-3)


def test_against_kcp(runs, expected):
    atoms = ase.io.read(runs / "h2o-unlabelled/snapshots.xyz")
    kcp = next(iter(expected("h2o-trajectory").values()))
    record = Calculation(atoms, EngineSettings(eps_inf=1.15)).run()
    np.testing.assert_allclose(sorted(record.alphas[:4]), sorted(kcp["alphas"][:4]), atol=0.03)
    assert np.diff(edges(record))[0] == pytest.approx(
        kcp["eigenvalues_eV"][4] - kcp["eigenvalues_eV"][3], abs=0.3
    )
    assert record.snapshot("water").total_density.mean() * atoms.get_volume() == pytest.approx(
        8, abs=1e-4
    )


def test_the_same_crystal_in_a_skewed_cell():
    atoms = molecule("H2O", cell=[4.2, 4.2, 4.2], pbc=True)
    atoms.positions = Rotation.random(random_state=0).apply(atoms.positions)
    sheared = atoms.copy()
    sheared.cell = [[0, 4.2, 0], [4.2, 4.2, 0], [0, 0, 4.2]]  # and left-handed
    square, skewed = (Calculation(a, EngineSettings(eps_inf=1.3)).run() for a in (atoms, sheared))
    np.testing.assert_allclose(sorted(skewed.alphas), sorted(square.alphas), atol=2e-3)
    np.testing.assert_allclose(edges(skewed), edges(square), atol=0.02)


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
        return Calculation(atoms, settings).run([1]).alphas[1]

    with pytest.warns(koopnet.KoopnetWarning, match="engine.screening=dscf"):
        low = alpha(2.35)
    assert low < alpha(2.35, screening="dscf") - 0.1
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


def test_the_ionization_potential_of_water():
    record = Calculation(molecule("H2O"), EngineSettings(orbitals="kohn_sham", vacuum=4)).run()
    assert -edges(record)[0] == pytest.approx(12.62, abs=0.25)  # experiment: see docs/validation.md
    assert -record.hamiltonian.dft[0][3, 3] < 0.3 * HARTREE  # where PBE alone is over 4 eV off


def test_the_bundled_liquid_is_what_its_revision_gives():
    stored = koopnet.read("water8")[0]
    fresh = Calculation(stored.atoms, EngineSettings(eps_inf=1.78, revision=1)).run()
    torch.testing.assert_close(fresh.alphas.sort()[0], stored.alphas.sort()[0], rtol=0, atol=1e-3)
    np.testing.assert_allclose(edges(fresh), edges(stored), atol=0.01)
    assert 0.43 < fresh.alphas.min() < fresh.alphas.max() < 0.57  # the paper's: 0.43 to 0.53


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (Atoms("OH", [[0, 0, 0], [0, 0, 1]]), {}, "odd number.*open shell"),
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.1]]), {}, "atoms 1 and 2 overlap"),
        (molecule("H2", pbc=True), {"eps_inf": 2}, "needs a cell"),
        (molecule("H2"), {"eps_inf": 2}, "needs a cell"),
        (molecule("H2", pbc=[1, 1, 0], cell=[4, 4, 4]), {}, "some directions"),
        (
            molecule("H2", pbc=True, cell=[4, 4, 4]),
            {"eps_inf": 2, "screening": "dscf"},
            "for molecules",
        ),
        (Atoms("Fm"), {}, "no basis .* for Fm"),
        (molecule("H2"), {"basis": "nonsense"}, "no basis nonsense"),
        (molecule("H2O"), {"max_cycles": 1}, "did not converge.*engine.max_cycles"),
        (
            Atoms("H2", [[0, 0, 0], [0, 0, 9]]),
            {"max_cycles": 5, "vacuum": 2},
            "gap vanishes|did not converge",
        ),
        (molecule("H2"), {"n_empty": 500, "vacuum": 2}, "n_empty=500"),
        (molecule("H2"), {"projections": {"H": "f"}, "vacuum": 2}, "no 'f' shell"),
        (molecule("H2"), {"basis": "gth-dzvp", "basis_size": "large"}, "cannot go with"),
        (molecule("H2"), {"functional": "pbsol"}, "Did you mean 'pbesol'"),
    ],
)
def test_bad_input(atoms, settings, message):
    with pytest.raises(KoopnetError, match=message):
        Calculation(atoms, EngineSettings(**settings))
