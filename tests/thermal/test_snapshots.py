"""Diamond in 16 atoms, which are also the k-points of the stored crystal."""

from dataclasses import replace

import pytest
import torch
from ase.build import bulk

import koopnet
from koopnet.data import Cluster, Resources
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import DistortionRegression
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.request import Request
from koopnet.thermal.study import Study
from koopnet.thermal.unfolding import hamiltonian_of

DIAMOND = bulk("C", a=3.567, cubic=True)
pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")


@pytest.fixture
def study(warm_diamond):
    folder = ThermalFolder(warm_diamond)
    engine = EngineSettings()
    request = Request(temperatures=600, supercell=2)
    study = Study(prepare_crystal(DIAMOND, engine, 2), DIAMOND, engine, request)
    surrogate = Surrogate.chosen(DistortionRegression(), Resources())
    return study, study.solver(folder, study.reference(folder, "cpu"), surrogate)


def predicted(solver, record):
    (prediction,) = solver.learning().predict(solver.features(record))
    return replace(record, alphas=prediction.alphas)


def shift(edges, record, ki=True):
    top, bottom = (edges.peak(record, valley, ki).shift for valley in edges.valleys[:2])
    return bottom - top


def test_a_perfect_supercell_unfolds_to_the_bands_with_weights_of_0_and_1(study):
    """The supercell is solved at Γ with carried functions, and the crystal with k-points."""
    solver = study[1]
    reference, bands = solver.reference, solver.reference.bands
    record = solver.calculation(reference.atoms).run(reference.originals.tolist(), False)
    hamiltonian = hamiltonian_of(record, predicted(solver, record).alphas)
    for k in reference.tiling.k_points:
        crystal = reference.unfolding.repeated(reference.model, k)
        found = reference.unfolding(crystal, hamiltonian * reference.unfolding.phases(k))
        same = (found.levels[:, None] - found.levels).abs() < 0.03
        weights = found.weights.sum(0)
        held = same.double() @ weights
        torch.testing.assert_close(held, held.round(), atol=1e-3, rtol=0)
        assert weights.sum() == pytest.approx(8, abs=1e-3)
        torch.testing.assert_close(found.weights @ found.levels, found.bands, atol=0.03, rtol=0)
    for label, k in (("Γ", 0), ("X", 0.5)):
        levels = reference.model.levels(torch.tensor([[k, 0, k]]).double())[0] - bands.edges[1, 0]
        torch.testing.assert_close(
            levels[:5], bands.ki[bands.labels.index(label), :5], atol=0.01, rtol=0
        )


def test_a_perfect_trajectory_gives_back_the_bands(study):
    """Another shape of cell than the stored one, with its atoms moved and reordered."""
    frame = DIAMOND[::-1]
    frame.positions += [0.3, 1.1, -0.4]
    result = koopnet.calculate_thermal(
        DIAMOND, trajectory=[frame], static_supercell=2, output="out"
    )
    (found,), values, energies = result.temperatures, result.spectral_function[0], result.energies
    assert found.kelvin is None
    assert found.shift_eV == pytest.approx(0, abs=1e-3)
    assert found.gap_eV == pytest.approx(result.static.gap, abs=1e-3)
    offsets = (energies[:, None] - result.static.ki[:, None]) / 0.05
    expected = torch.exp(-offsets.square() / 2).sum(2) / (0.05 * (2 * torch.pi) ** 0.5)
    torch.testing.assert_close(values.double(), expected, atol=0.1, rtol=0.03)


def test_the_spectral_function_has_its_peaks_at_the_band_edges(study):
    result = koopnet.calculate_thermal(
        DIAMOND, 0, supercell=2, static_supercell=2, max_pairs=1, output="out"
    )
    (found,), energies = result.temperatures, result.energies
    top = result.spectral_function[0, result.static.labels.index("Γ")] * (energies.abs() < 1.5)
    assert float(top.double() @ energies / top.sum()) == pytest.approx(
        found.valence_shift_eV, abs=0.02
    )
    assert result.spectral_function[0][:, (energies - 3).abs() < 1.5].max() < 1e-3


def test_moving_the_whole_crystal_shifts_nothing(study):
    solver = study[1]
    atoms = solver.reference.atoms.copy()
    atoms.positions += [0.31, -0.17, 0.08]
    edges, record = solver.edges(), predicted(solver, solver.calculation(atoms).run(False, False))
    assert shift(edges, record) == pytest.approx(0, abs=0.005)


def test_learning_gives_the_shift_of_a_fully_labelled_snapshot(study):
    study, solver = study
    teacher, _, pupil, _ = study.harmonic(solver, Cluster())[0].snapshots.values()
    solver(("teacher", teacher))
    edges, taught = solver.edges(), replace(solver, teachers=(teacher,))
    assert 0 < solver.folder.load(teacher).alphas.isfinite().sum() <= 24
    calculation = solver.calculation(pupil)
    plain = calculation.run(False, False)
    # Eight at a time, as the solver asks. All at once they converge further, by 6 meV in the gap.
    for batch in torch.arange(64).view(8, 8).T.tolist():
        labelled = calculation.run(batch, False)
    misses = [(predicted(own, plain).alphas - labelled.alphas).norm() for own in (taught, solver)]
    assert misses[0] < misses[1] / 3
    (guess,) = (loop := taught.learning()).predict(solver.features(plain))
    assert ((guess.alphas - labelled.alphas).abs() < 1.96 * guess.std).double().mean() >= 0.9
    plain = replace(plain, alphas=guess.alphas)
    error = loop.std_of_mean([guess], [edges.gap_slopes(plain)])
    assert abs(shift(edges, plain) - shift(edges, labelled)) < 3 * error < 0.03
    replace(taught, tolerance_meV=5)(("pupil", pupil))
    few = solver.folder.load(pupil)
    assert few.alphas.isfinite().sum() <= len(few.alphas) / 2
    both = replace(solver, teachers=(teacher, pupil))
    whole = replace(few, alphas=few.alphas.where(few.alphas.isfinite(), labelled.alphas))
    assert shift(edges, predicted(both, few)) == pytest.approx(shift(edges, whole), abs=0.005)

    # In DFT, the peak is the mean of the level that has split. Its slopes are derivatives.
    levels = (
        calculation.ground.gamma.energies
        - solver.calculation(solver.reference.atoms).ground.gamma.energies
    )
    top = edges.peak(plain, edges.valleys[0], ki=False).shift
    assert top == pytest.approx(27.211 * float(levels[29:32].mean()), abs=0.015)
    before, step = edges.peak(labelled, edges.valleys[1]), 1e-3 * torch.rand(64).double()
    after = edges.peak(replace(labelled, alphas=labelled.alphas + step), edges.valleys[1])
    assert after.shift - before.shift == pytest.approx(float(before.slopes @ step), rel=0.05)


@pytest.mark.slow
def test_a_lattice_constant_shifts_the_gap_as_it_does_in_bands(study):
    solver, wide = study[1], bulk("C", a=3.62)
    atoms = solver.reference.atoms.copy()
    atoms.set_cell(atoms.cell * 3.62 / 3.567, scale_atoms=True)
    solver(("wide", atoms))
    edges, record = solver.edges(), predicted(solver, solver.folder.load(atoms))
    both = koopnet.calculate_bands(wide, 2), solver.reference.bands
    # The supercell's k-point that stands for the conduction band's bottom is X.
    after, before = (torch.stack([b.dft, b.ki])[:, b.labels.index("X"), 4] for b in both)
    found = [shift(edges, record, ki) for ki in (False, True)]
    assert found == pytest.approx((after - before).tolist(), abs=0.015)


@pytest.mark.slow
def test_a_trajectory_of_a_polar_crystal_gets_the_long_range_term():
    """With the atoms at rest, that term is the whole shift."""
    hydride, cells = bulk("LiH", "rocksalt", 4.08), {"static_supercell": 2, "output": "out"}
    harmonic = koopnet.calculate_thermal(hydride, 0, supercell=2, max_pairs=1, **cells)
    (found,) = koopnet.calculate_thermal(
        hydride, trajectory=[hydride.repeat(2)], **cells
    ).temperatures
    assert found.polar_shift_eV == pytest.approx(harmonic.temperatures[0].polar_shift_eV, abs=1e-3)
    assert found.shift_eV == pytest.approx(found.polar_shift_eV, abs=2e-3)
    assert found.shift_eV < -0.2
