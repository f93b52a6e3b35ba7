"""`koopnet bands`. LiH keeps it quick, and silicon has a band edge between the k-points."""

import json
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import torch
from ase import Atoms
from ase.build import bulk, make_supercell, molecule

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.core.material import Material, small_cell_doubts
from koopnet.core.units import HARTREE
from koopnet.descriptors import default_descriptor, pretrained_descriptor
from koopnet.engine.bands.zone_scan import scan_zone
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.scf.basis_error import basis_error
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.settings import EngineSettings
from koopnet.engine.terms.local import LocalPotential
from koopnet.report.bands import density_of_states

HYDRIDE = bulk("LiH", "rocksalt", 4.08)
BANDS = ["bands", "structure=LiH.cif", "supercell=2", "output=out"]


def calculation(atoms, supercell, split_eV=1.0, **options):
    settings = EngineSettings(**options)
    result = Calculation(prepare_crystal(atoms, settings, supercell), settings, split_eV=split_eV)
    result.run()
    return result


@pytest.fixture(scope="module")
def silicon():
    return calculation(bulk("Si", a=5.431), 2, eps_inf=12.6)


@pytest.fixture(scope="module")
def bands(silicon):
    return scan_zone(silicon.ground, silicon.orbitals, silicon.record)


def assert_like_the_explicit_supercell(record, empty):
    ours = record.snapshot("k")
    whole = koopnet.calculate(ours.atoms, eps_inf=record.response.eps_inf)
    n = int(whole.occupied.sum())

    def levels(snapshot, scale, count):
        values = snapshot.hamiltonian.eigenvalues(scale * snapshot.alphas)
        return values[n // 2 : n + count] - values[n - 1]

    torch.testing.assert_close(levels(ours, 0, 1), levels(whole, 0, 1), rtol=0, atol=0.01)
    torch.testing.assert_close(levels(ours, 1, empty), levels(whole, 1, empty), rtol=0, atol=0.03)
    alphas = [s.alphas[:n].sort().values for s in (ours, whole)]
    torch.testing.assert_close(*alphas, rtol=0, atol=0.003)


def test_k_points_give_silicons_explicit_supercell(silicon):
    assert_like_the_explicit_supercell(silicon.record, empty=1)


def test_complex_k_points_without_symmetry_give_the_explicit_supercell():
    atoms = HYDRIDE.copy()
    atoms.positions[1] += [0.05, 0.1, 0.02]
    # Its one empty band has no Wannier function that is clearly the best, so the two differ there.
    assert_like_the_explicit_supercell(calculation(atoms, (2, 2, 3), None, eps_inf=4.3).record, 0)


def test_only_inequivalent_orbitals_are_screened(silicon):
    assert silicon.record.representatives.tolist() == [0] * 4 + [4] * 4
    other = silicon.screening.curvatures(torch.tensor([3]), silicon.medium, solve=True)
    response = silicon.record.response
    alpha = (other.frozen - other.relaxation + response.image) / (other.frozen + response.madelung)
    assert alpha.item() == pytest.approx(silicon.record.alphas[0].item(), abs=5e-4)


def test_interpolated_bands_are_the_direct_ones(silicon, bands):
    for index in np.random.default_rng(0).choice(len(bands.k_points), 12).tolist():
        direct = HARTREE * silicon.ground.at(bands.k_points[index]).energies[:6]
        torch.testing.assert_close(
            bands.dft[index, :6], direct - bands.edges[0, 0], rtol=0, atol=0.02
        )


def test_the_ki_bands_pass_through_the_supercells_levels(bands):
    s = bands.snapshot
    levels = s.hamiltonian.eigenvalues(s.alphas)
    assert bands.edges[1, 0].item() == pytest.approx(levels[31].item(), abs=0.002)
    at_x = bands.ki[bands.labels.index("X"), 4] + bands.edges[1, 0]
    assert at_x.item() == pytest.approx(levels[32].item(), abs=0.02)


def test_silicons_band_edge_lies_between_the_k_points(bands):
    x = bands.k_points[bands.labels.index("X")]
    assert bands.edge_points[0, 0].norm() == 0
    assert (bands.edge_points[0, 1].norm() / x.norm()).item() == pytest.approx(0.85, abs=0.03)
    assert bands.dft[bands.labels.index("X"), 4] - bands.dft_gap == pytest.approx(0.14, abs=0.03)


def test_the_density_of_states_counts_the_electrons_and_leaves_the_gap_empty(bands):
    frame = density_of_states(bands)
    step = frame.energy_eV.diff().mean()
    assert step * frame.ki[frame.energy_eV < bands.gap / 2].sum() == pytest.approx(8, abs=0.01)
    assert frame.ki[frame.energy_eV.between(0.4, bands.gap - 0.4)].max() < 1e-3


@pytest.mark.parametrize("k", [(0.5, 0.5, 0), (0.5, 0, 0), (0.3, 0.1, 0)])
def test_the_basis_error_is_that_of_a_diagonalization_in_all_waves(k):
    system = prepare(HYDRIDE, EngineSettings())
    local = LocalPotential(system, "lda", 3 * system.cutoff)
    potential, n = local(local.free_atoms()), system.n_occupied
    levels = Levels(system, local.shape, torch.tensor(k).double()).solve(potential)
    matrix = levels.hamiltonian(torch.eye(len(levels.waves), dtype=torch.cfloat), potential)
    exact = torch.linalg.eigvalsh(matrix.cdouble()).diff()[n - 1] - levels.energies.diff()[n - 1]
    assert basis_error(levels, potential, n) == pytest.approx(exact.item(), abs=2e-4)


def test_translated_copies_need_no_features_of_their_own():
    s = calculation(HYDRIDE, (2, 2, 3), eps_inf=4.3).record.snapshot("LiH")
    options = {"response": s.response, "convention": s.convention}
    plain = koopnet.Snapshot(
        "", s.atoms, s.total_density, s.orbital_densities, s.occupied, **options
    )
    for descriptor in (default_descriptor(), pretrained_descriptor()):
        quick, slow = descriptor.describe(s), descriptor.describe(plain)
        assert ((quick - slow).abs() < 0.01 * slow.abs().amax(0) + 1e-4).all()


@pytest.mark.parametrize("seed", range(4))
def test_any_cell_of_a_crystal_gives_the_same_primitive_one(seed):
    random = np.random.default_rng(seed)
    shear = np.triu(random.integers(-1, 2, (3, 3)), 1) + np.diag(random.integers(1, 3, 3))
    atoms = make_supercell(bulk("AlN", "wurtzite", 3.11, c=4.98, u=0.382), shear)
    atoms.rotate(random.uniform(0, 90), random.normal(size=3), rotate_cell=True)
    atoms.positions += random.normal(size=3) + random.normal(0, 3e-4, (len(atoms), 3))
    crystal = prepare_crystal(atoms[random.permutation(len(atoms))], EngineSettings())
    assert (len(crystal.atoms), len(crystal.symmetry)) == (4, 12)
    assert sorted(crystal.supercell.repeats) == [3, 4, 4]


def test_the_command_writes_resumes_and_feeds_the_others(cli, monkeypatch):
    ase.io.write("LiH.cif", bulk("LiH", "rocksalt", 4.08, cubic=True))
    run, done = Calculation.run, []

    def interrupted(self, label):
        if label and label != [0]:
            raise KeyboardInterrupt
        return run(self, label)

    def watched(self, label):
        done.extend(label or [])
        return run(self, label)

    monkeypatch.setattr(Calculation, "run", interrupted)
    cli(*BANDS, fails=True)
    with pytest.raises(KoopnetError, match="unfinished"):
        koopnet.read("out")
    monkeypatch.setattr(Calculation, "run", watched)
    outcome = cli(*BANDS)
    assert done == [1, 2]
    assert "2 × 2 × 2 (16 atoms), as given" in outcome.out
    assert "needs 10 Å to settle" in outcome.err
    assert "needs 10 Å to settle" in Path("out/report.html").read_text()

    summary, table = json.loads(Path("out/summary.json").read_text()), pd.read_csv("out/bands.csv")
    assert summary["gap_eV"]["mean"] == pytest.approx(table.ki_eV[~table.occupied].min(), abs=1e-3)
    assert summary["edges"]["cbm"]["at"] == "X"
    assert "supercell=[2, 2, 2], not [3, 3, 3]" in cli(*BANDS, "supercell=3", fails=True).err

    cli("train", "data.path=out", "output=model")
    cli("predict", "data.path=out", "checkpoint=model", "keep_labels=true", "output=again")
    again = pd.read_csv("again/snapshots.csv")  # X is one of the supercell's k-points
    assert again.gap_eV[0] == pytest.approx(summary["gap_eV"]["mean"], abs=0.02)
    assert again.dft_gap_eV[0] == pytest.approx(summary["gap_eV"]["dft"], abs=0.002)


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (bulk("Ca"), {"supercell": 2}, "metal"),
        (bulk("Al", cubic=True), {}, "odd number"),
        (molecule("H2O"), {}, "no cell"),
        (HYDRIDE, {"supercell": [2, 2]}, "whole number or three"),
        (HYDRIDE, {"supercell": 0}, "supercell=0"),
        (HYDRIDE, {"revision": 1}, "no k-points"),
        (HYDRIDE, {"functionl": "lda"}, "Did you mean 'functional'"),
    ],
)
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_bad_input(atoms, options, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.calculate_bands(atoms, **options)


def test_run_says_when_its_cell_is_too_small(cli):
    ase.io.write("He.xyz", Atoms("He2", [(0, 0, 0), (2, 2, 2)], cell=[4, 4, 4], pbc=True))
    outcome = cli("run", "trajectory=He.xyz", "descriptor=uncoupled", "output=out")
    for text in (
        outcome.err,
        *(Path("out", f).read_text() for f in ("report.html", "summary.json")),
    ):
        assert "the cell is 4.0 Å across" in text
    water = koopnet.read("water8")[0].atoms
    cells = [water, water.repeat((2, 2, 1)), water.repeat(2), molecule("H2O")]
    assert [len(small_cell_doubts([Material.of(atoms)])) for atoms in cells] == [1, 1, 0, 0]


def test_a_supercell_that_is_too_small_is_a_warning_in_python_too(monkeypatch, bands):

    doubtful = replace(bands, record=replace(bands.record, doubts=("stored",)))
    monkeypatch.setattr("koopnet.engine.bands.calculate.solve_bands", lambda *_: doubtful)
    with pytest.warns(KoopnetWarning) as caught:
        koopnet.calculate_bands(bulk("PbTe", "rocksalt", 6.46), 2)
    text = " ".join(str(item.message) for item in caught)
    assert all(words in text for words in ("9.1 Å across", "spin-orbit", "stored"))
