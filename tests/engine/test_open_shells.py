"""Spin polarization in molecules and in cells at Γ."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import torch
from ase import Atoms
from ase.build import molecule
from cases import H2
from conftest import DATA
from hypothesis import given
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.descriptors import SpinDensity
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.spin import nearest_total
from koopnet.engine.wavefunctions import ground_states

QUICK = {"vacuum": 3.5, "spacing": 0.2}


def bare(name):
    atoms = molecule(name)
    return Atoms(atoms.symbols, atoms.positions)


def levels(s):
    return s.hamiltonian.eigenvalues(s.alphas)


@pytest.fixture(scope="module")
def hydroxyl():
    return koopnet.calculate(bare("OH"), **QUICK)


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [(molecule("H2O"), QUICK), (Atoms(H2, pbc=True), {}), (H2, {"screening": "gradient"})],
    ids=["molecule", "cell", "gradient"],
)
@pytest.mark.filterwarnings("ignore:Γ of this cell")
def test_a_closed_shell_is_the_same_with_two_spins(atoms, settings):
    closed, both = (koopnet.calculate(atoms, moments=m, **settings) for m in (None, 0))
    assert both.spin.tolist() == [0] * len(closed.spin) + [1] * len(closed.spin)
    np.testing.assert_allclose(levels(both), levels(closed).repeat(2), atol=1e-3)
    np.testing.assert_allclose(both.total_density, closed.total_density, atol=2e-3)


@pytest.mark.parametrize(
    ("atoms", "settings", "unpaired"),
    [
        (bare("CH3"), {}, 1),
        (bare("H2O"), {"charge": 1}, 1),
        (bare("OH"), {"charge": -1}, None),
        (molecule("O2"), {}, 2),
        (molecule("O2"), {"multiplicity": 1}, None),
        (bare("O2"), {"moments": {"O": -1}}, -2),
        (Atoms("N", info={"multiplicity": 4}), {}, 3),
        (Atoms("N", info={"spin": 1.5}), {}, 3),
        (Atoms("N", info={"multiplicity": 4}), {"multiplicity": 2}, 1),
        (Atoms(H2, magmoms=[1, -1]), {}, 0),
        (Atoms(H2, magmoms=[[0, 1, 0], [0, 1, 0]]), {}, 2),
    ],
)
def test_the_spin_comes_from_the_settings_the_file_or_the_electrons(atoms, settings, unpaired):
    assert prepare(atoms, EngineSettings(**settings)).unpaired == unpaired


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (Atoms(H2, magmoms=[[0, 1, 0], [1, 0, 0]]), {}, "one axis"),
        (H2, {"moments": [1]}, "1 values for 2 atoms"),
        (H2, {"moments": {"Fe": 1}}, "names Fe"),
        (H2, {"moments": 3}, "H has a magnetic moment of 3"),
        (H2, {"moments": "up"}, "engine.moments"),
        (H2, {"multiplicity": 5}, "4 electrons unpaired"),
        (H2, {"multiplicity": 3, "spin_orbit": True}, "spin_orbit=true cannot"),
        (Atoms("Li", cell=[3] * 3, pbc=True), {}, "odd number.*engine.moments"),
    ],
)
def test_a_spin_that_cannot_be_is_refused(atoms, settings, message):
    with pytest.raises(KoopnetError, match=message):
        prepare(atoms, EngineSettings(**settings))


@given(st.integers(1, 30), st.floats(-40, 40))
def test_the_total_is_one_that_the_electrons_can_have(electrons, moment):
    total = nearest_total(np.array([moment + 1, -1]), electrons, periodic=True)
    possible = np.arange(-electrons, electrons + 1, 2)
    assert total in possible
    assert abs(total - moment) <= np.abs(possible - moment).min() + 1e-9


@pytest.mark.parametrize(("charge", "symbol", "exact"), [(0, "H", 13.606), (1, "He", 54.42)])
def test_one_electron_has_no_self_interaction(charge, symbol, exact):
    s = koopnet.calculate(Atoms(symbol), charge=charge, spacing=0.12, vacuum=4 - 1.5 * charge)
    assert s.spin[s.occupied].tolist() == [0]
    assert -levels(s)[0] == pytest.approx(exact, rel=0.01)
    assert ((s.alphas > 0.6) & (s.alphas < 1.01)).all()


def test_a_degenerate_level_is_split_and_ionizes_as_measured(hydroxyl):
    assert -levels(hydroxyl)[hydroxyl.occupied].max() == pytest.approx(13.02, abs=0.3)
    assert hydroxyl.atoms.get_magnetic_moments() == pytest.approx([1, 0], abs=0.06)
    assert hydroxyl.spin_density.mean() * hydroxyl.atoms.get_volume() == pytest.approx(1, abs=0.01)


def test_turning_the_hole_about_is_no_screening(hydroxyl):
    """In the LDA, whose kernel the response has, that would cost nothing and take half of α."""
    local = koopnet.calculate(bare("OH"), functional="lda", **QUICK)
    np.testing.assert_allclose(local.alphas.sort()[0], hydroxyl.alphas.sort()[0], atol=0.02)


def test_two_spins_respond_as_scf_energies_do():
    settings = EngineSettings("lda", orbitals="kohn_sham", screening="second_order", vacuum=4)
    calculation = Calculation(bare("NH2"), settings)
    record, solver = calculation.run(), calculation.grounds[0].solver
    start, filled, solver.conv_tol = solver.make_rdm1(), solver.mo_occ.copy(), 1e-11

    def level(spin, index, removed):  # which is the energy's slope
        occupations = filled.copy()
        occupations[spin, index] -= removed
        solver.get_occ = lambda *_: occupations
        solver.kernel(start)
        return solver.mo_energy[spin][index]

    for spin, index in (0, 3), (1, 2):
        curvature = (level(spin, index, -0.01) - level(spin, index, 0.01)) / 0.02
        own = record.channels[spin]
        assert (own.alphas * own.response.curvature)[index] == pytest.approx(curvature, rel=0.01)


@pytest.mark.slow
def test_the_response_of_a_radical_follows_dscf():
    response, dscf = (
        Calculation(bare("NH2"), EngineSettings(screening=s, **QUICK)).run([0, 4, 6, 9]).alphas
        for s in ("response", "dscf")
    )
    np.testing.assert_allclose(response[dscf.isfinite()], dscf[dscf.isfinite()], atol=0.035)


@pytest.mark.slow
def test_a_radical_in_a_cell_has_the_molecules_gap_and_reversing_its_spin_swaps_the_levels():
    alone = koopnet.calculate(Atoms("N"), multiplicity=4)
    up, down = (koopnet.calculate(Atoms("N", cell=[7] * 3, pbc=True, magmoms=[m])) for m in (3, -3))
    gaps = [levels(s)[~s.occupied].min() - levels(s)[s.occupied].max() for s in (alone, up)]
    assert gaps[1] == pytest.approx(float(gaps[0]), abs=0.4)
    np.testing.assert_allclose(levels(up)[up.spin == 0], levels(down)[down.spin == 1], atol=0.01)


def test_a_hole_that_is_free_to_turn_lets_a_cell_converge():
    def gap(atoms):
        settings = EngineSettings(multiplicity=3)
        return ground_states(prepare(atoms, settings), settings)[1].gap

    assert gap(Atoms("O", cell=[5] * 3, pbc=True)) == pytest.approx(gap(Atoms("O")), abs=0.05)


def test_a_doublet_that_nobody_asked_for_warns_of_a_lower_quartet():
    with pytest.warns(KoopnetWarning, match="higher spin.*engine.multiplicity=4"):
        Calculation(Atoms("N"), EngineSettings(**QUICK))


def test_an_empty_level_that_pbe_repels_gets_a_warning():
    with pytest.warns(KoopnetWarning, match="almost no electron"):
        Calculation(Atoms("Li"), EngineSettings(spacing=0.3)).run(False, uncoupled=False)


def test_the_spin_density_is_seen_from_each_orbitals_own_spin(hydroxyl):
    s, descriptor = hydroxyl, SpinDensity()
    features, order = descriptor.describe(s), (1 - s.spin).argsort(stable=True)
    densities = [s.orbital_densities[i] for i in order]
    swapped = koopnet.Snapshot(
        "", s.atoms, s.total_density, densities, s.occupied[order], spin=1 - s.spin[order]
    )
    torch.testing.assert_close(descriptor.describe(swapped), features[order])
    # Summed over the electrons, the first feature is the integral of the spin density's square.
    square = s.spin_density.square().mean() * s.atoms.get_volume()
    assert features[s.occupied, 0].sum() == pytest.approx(float(square), rel=1e-6)
    assert not descriptor.describe(koopnet.read("water8")[0]).any()


def test_run_reports_both_spins_and_binds_the_spin(cli):
    frames = [Atoms("H3", [[0, 0, 0], [0, 0, 0.75], [0, 0, d]]) for d in (2.4, 2.5, 2.6)]
    ase.io.write("md.xyz", frames)
    command = "run", "trajectory=md.xyz", "engine.vacuum=3", "engine.functional=lda", "output=out"
    assert "multiplicity 2" in cli(*command, "n_labelled=2").out
    moments, gaps = pd.read_csv("out/moments.csv"), pd.read_csv("out/snapshots.csv")
    assert moments.groupby("snapshot").moment_muB.sum().tolist() == pytest.approx([1] * 3, abs=0.01)
    assert (gaps[["gap_up_eV", "gap_down_eV"]].min(axis=1) > gaps.gap_eV).all()
    assert "for spin down" in Path("out/report.html").read_text()

    cli(*command, "n_labelled=3")  # from the stored orbitals
    assert pd.read_csv("out/snapshots.csv").gap_eV[2] == pytest.approx(gaps.gap_eV[2], abs=0.1)
    assert "engine.multiplicity" in cli(*command, "engine.multiplicity=4", fails=True).err
    for atoms in frames:
        atoms.info["multiplicity"] = 4
    ase.io.write("md.xyz", frames)
    assert "another trajectory" in cli(*command, fails=True).err


def test_a_run_of_format_5_still_opens():
    (s,) = koopnet.read(DATA / "format-5/run")
    expected = json.loads((DATA / "format-5/expected.json").read_text())
    assert levels(s).tolist() == pytest.approx(expected["levels"], abs=1e-4)
    assert s.atoms.get_magnetic_moments() == pytest.approx(expected["moments"], abs=1e-3)
    assert s.spin_density.mean() * s.atoms.get_volume() == pytest.approx(1, abs=0.01)
