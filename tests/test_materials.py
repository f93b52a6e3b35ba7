"""The engine away from water: one test for each way in which it can be wrong without saying so."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.lattice.hexagonal import Graphite
from conftest import DATA
from oracles import edges, gap

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.core.grid import madelung
from koopnet.engine.calculation import Calculation
from koopnet.engine.koopmans.image_correction import screened_madelung
from koopnet.engine.preparation import prepare
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.revisions import revision_of
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record

SOLIDS = {atoms.info["name"]: atoms for atoms in ase.io.read(DATA / "solids.xyz", ":")}
GEOMETRIES = DATA.parents[1] / "experiments/geometries"


def ground_state(atoms, **options):
    settings = EngineSettings(**options)
    return revision_of(settings).solve(prepare(atoms, settings), settings)


def bare(name):
    """One of ASE's molecules, without the magnetic moments that give it away."""
    return Atoms(molecule(name).numbers, molecule(name).positions)


@pytest.mark.parametrize(
    ("symbol", "levels"),  # NIST's LDA reference atoms (Kotochigova et al.), in hartree
    {"C": [-0.5009, -0.1992], "Ne": [-1.3228, -0.4980], "Si": [-0.3981, -0.1533]}.items(),
)
def test_free_atoms_have_the_all_electron_levels(symbol, levels):
    ours = [shell.energy for shell in solve_atom("gth-pade", symbol).occupied]
    np.testing.assert_allclose(ours, levels, atol=0.012)


@pytest.mark.parametrize("name", ["Si", "BN", "LiH", "Ar", "LiF", "MgO", "ZnS"])
def test_dft_gaps_are_those_of_pw_x(name):
    assert ground_state(SOLIDS[name]).gap == pytest.approx(SOLIDS[name].info["pbe_gap"], abs=0.15)


def test_a_nearly_dependent_basis_does_not_collapse():
    assert ground_state(SOLIDS["Si"], basis="gth-dzvp").gap == pytest.approx(0.605, abs=0.15)


def test_a_basis_that_misses_the_conduction_band_is_repaired():
    with pytest.warns(KoopnetWarning, match="plane waves are added"):
        ground = ground_state(SOLIDS["Ar"], basis="gth-dzvp", diffuse={})
    assert ground.gap == pytest.approx(8.603, abs=0.15)


@pytest.mark.parametrize("name", ["Ar", "LiH"])
def test_revision_1_refuses_what_it_gets_wrong(name):
    with pytest.raises(KoopnetError, match=r"revision=1 gives a DFT gap of .* Start a new run"):
        ground_state(SOLIDS[name], revision=1)


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Al", cubic=True),
        bulk("Al"),
        bulk("Li", cubic=True),  # 9 eV at Γ
        bulk("Ca", cubic=True),
        bulk("Be"),
        Graphite("C", latticeconstant={"a": 2.46, "c": 6.7}),
    ],
    ids=lambda atoms: atoms.get_chemical_formula(),
)
def test_metals_are_refused_as_metals(atoms):
    with pytest.raises(KoopnetError, match="a metal"):
        koopnet.calculate(atoms)


def test_a_cell_that_misses_the_band_edges_says_so():
    with pytest.warns(KoopnetWarning, match="misses the band edges"):
        ground_state(bulk("Si"))


def test_silicon_against_kcw():
    """Quantum ESPRESSO's KCW/examples/example01, which has no image correction. In Ry and eV."""
    settings = {"functional": "lda", "screening": "second_order", "eps_inf": 1e4}
    s = koopnet.calculate(bulk("Si", a=5.431).repeat(2), **settings)
    screened = 2 * s.alphas * s.response.unscreened
    np.testing.assert_allclose(screened, [0.1282] * 32 + [0.0308] * 32, rtol=0.05)
    assert gap(s) == pytest.approx(1.505, abs=0.1)


def test_the_liquid_against_kcp(expected):
    kcp = next(iter(expected("h2o-liquid").values()))
    atoms = ase.io.read(GEOMETRIES / "h2o-liquid.xyz", 0)
    s = koopnet.calculate(atoms, eps_inf=1.78)
    assert gap(s) == pytest.approx(np.diff(kcp["eigenvalues_eV"])[15], abs=0.3)
    np.testing.assert_allclose(sorted(s.alphas[:16]), sorted(kcp["alphas"][:16]), atol=0.02)
    shifts = s.response.unscreened[16:]
    assert shifts.min() > 0.85 * shifts.median()  # no empty orbital is left diffuse
    assert (s.response.eps_inf, s.response.dielectric) == (1.78, None)


def test_argon_has_one_equal_empty_orbital_an_atom_and_the_published_dielectric_constant():
    s = koopnet.calculate(bulk("Ar", a=5.26).repeat(2))
    assert int((~s.occupied).sum()) == 8
    assert s.alphas[~s.occupied].std() < 1e-3
    # PBE, from Skone, Govoni and Galli, Phys. Rev. B 89, 195112.
    np.testing.assert_allclose(s.response.dielectric, 1.74 * np.eye(3), rtol=0.05, atol=0.01)


def test_a_dilute_gas_has_the_polarizability_that_a_finite_field_gives():
    atoms = Atoms("H2", [[0, 0, 0], [0.43, 0.43, 0.43]])
    solver = ground_state(atoms, functional="lda", basis="aug-cc-pvtz").solver
    core, positions = solver.get_hcore(), solver.mol.intor("int1e_r")

    def dipole(field):
        solver.get_hcore = lambda *_: core + np.einsum("x,xij->ij", field, positions)
        return solver.run(conv_tol=1e-11).dip_moment(unit="AU", verbose=0)

    polarizability = np.array([(dipole(f) - dipole(-f)) / 0.004 for f in 0.002 * np.eye(3)])
    s = koopnet.calculate(atoms, functional="lda", cell=[8, 8, 8])
    ours = (s.response.dielectric - torch.eye(3)) * (8 / 0.529177) ** 3 / (4 * np.pi)
    np.testing.assert_allclose(ours, polarizability, atol=0.25)  # 6 on the diagonal, 0.7 off it


def test_the_image_correction_in_a_medium():
    cell = torch.tensor([[9.0, 0, 0], [2, 8, 0], [0, 1, 12]]).double()
    assert screened_madelung(cell, 3 * torch.eye(3).double()) == pytest.approx(madelung(cell) / 3)
    # Far apart, the images are charged sheets, which feel only the constant across them.
    medium = torch.tensor([5.0, 4.0, 2.0]).double().diag()
    short, long = (
        screened_madelung(torch.tensor([3.0, 3, c]).double().diag(), medium) for c in (30, 40)
    )
    assert long - short == pytest.approx(-np.pi / 3 * 10 / 9 / 2)


def test_an_elongated_cell_takes_its_own_dielectric_tensor():
    short, long = (koopnet.calculate(molecule("H2O"), cell=[4, 4, length]) for length in (22, 28))
    # With one ε∞ for both, the gap would widen by 0.7 eV.
    assert gap(long) == pytest.approx(gap(short), abs=0.2)
    with pytest.raises(KoopnetError, match="elongated, and an orbital spreads"):
        koopnet.calculate(Atoms("He"), cell=[3, 3, 24])
    with pytest.raises(KoopnetError, match=r"elongated.*engine\.eps_inf=1\.15"):
        koopnet.calculate(Atoms("He"), cell=[3, 3, 24], eps_inf=1.15)


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [
        (Atoms("Cl"), {"charge": -1}),
        (Atoms("Cl", charges=[-1]), {}),
        (Atoms("Cl", info={"charge": -1}), {}),
    ],
)
def test_an_ion_runs_with_its_charge(atoms, settings):
    s = koopnet.calculate(atoms, orbitals="kohn_sham", **settings)
    assert -edges(s)[0] == pytest.approx(3.61, abs=0.2)  # chlorine's electron affinity
    assert s.atoms.info["charge"] == -1
    assert s.total_density.mean() * s.atoms.get_volume() == pytest.approx(8, abs=1e-3)


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (molecule("O2"), {}, r"open shell \(magnetic moments"),
        (Atoms("Be", info={"multiplicity": 3}), {}, r"open shell \(multiplicity=3"),
        (Atoms("Be"), {"multiplicity": 3}, "open shell"),
        (bare("NH"), {}, "open shell"),
        (bare("CH2_s3B1d"), {}, "open shell: the triplet"),
        (SOLIDS["LiH"], {"charge": 2}, "charged periodic cell"),
        (Atoms("Cl", charges=[-0.5]), {}, "no whole number"),
        (Atoms("He"), {"charge": 2}, "no pair"),
        (Atoms("He"), {"eps": 2}, "Did you mean 'eps_inf'"),
        ("water.xyz", {}, "one ase.Atoms"),
    ],
)
def test_charge_and_spin_are_never_dropped(atoms, settings, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.calculate(atoms, **settings)


def test_a_run_keeps_the_files_charge_and_reports_the_dielectric_constant(cli):
    Path("ion.xyz").write_text("1\ncharge=-1\nH 0 0 0\n")
    cli("run", "trajectory=ion.xyz", "output=ion", "descriptor=uncoupled")
    assert koopnet.read("ion")[0].atoms.info["charge"] == -1
    Path("ion.xyz").write_text("1\ncharge=-1 multiplicity=3\nH 0 0 0\n")
    assert "open shell" in cli("run", "trajectory=ion.xyz", fails=True).err

    ase.io.write("argon.xyz", SOLIDS["Ar"])
    run = ["run", "trajectory=argon.xyz", "descriptor=uncoupled"]
    cli(*run, "output=computed")
    assert "computed for each snapshot" in Path("computed/report.html").read_text()
    summary = json.loads(Path("computed/summary.json").read_text())["eps_inf"]
    assert summary["mean"] == koopnet.read("computed")[0].response.eps_inf
    assert "ε∞ = 1.7, as given" in cli(*run, "engine.eps_inf=1.7").out


def test_a_released_run_resumes_with_its_own_defaults(cli):
    shutil.copytree(DATA / "format-1/run", "old")
    (stored,) = koopnet.read("old")
    moved = stored.atoms.copy()
    moved.translate(stored.atoms.cell[0] / 2)  # by whole grid points, so the same system again
    ase.io.write("md.xyz", [stored.atoms, moved])
    run = ["run", "trajectory=md.xyz", "engine.eps_inf=1.15", "descriptor=uncoupled", "output=old"]
    assert "engine.revision=1, not 2" in cli(*run, "engine.revision=2", fails=True).err
    cli(*run)
    first, second = koopnet.read("old")
    assert first.source == second.source == "pyscf/PBE"
    torch.testing.assert_close(first.alphas, stored.alphas)
    np.testing.assert_allclose(sorted(second.alphas), sorted(stored.alphas), atol=1e-3)
    assert pd.read_csv("old/snapshots.csv").gap_eV.std() < 0.005

    new = koopnet.calculate(stored.atoms, eps_inf=1.15)
    with pytest.raises(KoopnetError, match="revision 2 do not belong in one model"):
        koopnet.train(koopnet.featurize([first, new], koopnet.descriptors.UncoupledResponse()))


def test_a_stored_cell_gives_back_its_densities_and_takes_more_labels(tmp_path):
    settings = EngineSettings()
    with pytest.warns(KoopnetWarning, match="too small for ε∞"):
        whole = Calculation(SOLIDS["LiH"], settings).run()
    save_record(replace(whole, alphas=whole.alphas * torch.nan), tmp_path / "part")
    earlier = load_record(tmp_path / "part")
    assert earlier.response.image == whole.response.image
    torch.testing.assert_close(
        earlier.snapshot("a").total_density, whole.snapshot("b").total_density
    )
    again = Calculation(SOLIDS["LiH"], settings, earlier=earlier).run()
    torch.testing.assert_close(again.alphas, whole.alphas, rtol=0, atol=1e-3)
