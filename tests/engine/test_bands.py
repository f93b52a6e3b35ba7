"""`koopnet bands`. LiH keeps it quick, and silicon has a band edge between the k-points."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ase.build import bulk
from cases import HYDRIDE

import koopnet
from experiments.validation.measured_gaps import structure
from koopnet import KoopnetWarning
from koopnet.descriptors import default_descriptor, pretrained_descriptor
from koopnet.engine.bands.character import Character
from koopnet.engine.bands.interpolation import Dispersion
from koopnet.engine.bands.masses import effective_masses
from koopnet.engine.bands.zone_scan import scan_zone
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.grid import reciprocal
from koopnet.numerics.units import HARTREE
from koopnet.report.bands import density_of_states


def calculation(atoms, supercell, split_eV=1.0, **options):
    settings = EngineSettings(split_eV=split_eV, **options)
    result = Calculation(prepare_crystal(atoms, settings, supercell), settings)
    result.run()
    return result


@pytest.fixture(scope="module")
def silicon():
    return calculation(bulk("Si", a=5.431), 2, eps_inf=12.6)


@pytest.fixture(scope="module")
def bands(silicon):
    return scan_zone(silicon.ground, silicon.orbitals, silicon.result())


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


@pytest.mark.slow
def test_k_points_give_silicons_explicit_supercell(silicon):
    assert_like_the_explicit_supercell(silicon.result(), empty=1)


@pytest.mark.slow
def test_complex_k_points_without_symmetry_give_the_explicit_supercell():
    atoms = HYDRIDE.copy()
    atoms.positions[1] += [0.05, 0.1, 0.02]
    # Its one empty band has no Wannier function that is clearly the best, so the two differ there.
    assert_like_the_explicit_supercell(calculation(atoms, (2, 2, 3), None, eps_inf=4.3).result(), 0)


def test_only_inequivalent_orbitals_are_screened(silicon):
    assert silicon.result().representatives.tolist() == [0] * 4 + [4] * 4
    other = silicon.screening.curvatures(torch.tensor([3]), silicon.medium, solve=True)
    response = silicon.result().response
    alpha = (other.frozen - other.relaxation + response.image) / (other.frozen + response.madelung)
    assert alpha.item() == pytest.approx(silicon.result().alphas[0].item(), abs=5e-4)


@pytest.mark.slow
def test_neither_compression_nor_a_second_core_moves_alpha(silicon, bands, two_cores):
    exact = calculation(bulk("Si", a=5.431), 2, eps_inf=12.6, compression=0)
    torch.testing.assert_close(silicon.result().alphas, exact.result().alphas, rtol=0, atol=5e-4)
    shared = scan_zone(silicon.ground, silicon.orbitals, silicon.result())
    torch.testing.assert_close(shared.ki, bands.ki, rtol=0, atol=2e-3)


@pytest.mark.slow
def test_the_functions_of_a_deep_shell_share_their_relaxation():
    zinc = calculation(bulk("ZnS", "zincblende", 5.41), 2, None, eps_inf=5.2)
    record, response = zinc.result(), zinc.result().response
    shell = (response.unscreened > 0.7).nonzero()[:, 0]
    assert len(shell) == 5
    assert len(record.representatives[shell].unique()) == 1
    assert record.dft[0].diag()[shell].std() < 1e-3  # each has the same share of e and of t₂
    own = zinc.screening.curvatures(shell, zinc.medium, solve=True)
    shifts = HARTREE / 2 * (own.frozen - own.relaxation + response.image)
    shared = HARTREE / 2 * (record.alphas * response.unscreened)[shell]
    torch.testing.assert_close(shared, shifts, rtol=0, atol=0.005)


def test_interpolated_bands_are_the_direct_ones(silicon, bands):
    for index in np.random.default_rng(0).choice(len(bands.k_points), 12).tolist():
        direct = HARTREE * silicon.ground.at(bands.k_points[index]).energies[:6]
        torch.testing.assert_close(
            bands.dft[index, :6], direct - bands.edges[0, 0], rtol=0, atol=0.02
        )


def test_the_ki_bands_follow_the_fast_mixing_of_the_states_near_gamma(silicon, bands):
    """Evenly spaced nodes are 15 meV off there in silicon, and 90 meV in GaAs."""
    dispersion = Dispersion(silicon.ground, silicon.result(), silicon.orbitals.values)
    near = (bands.k_points.norm(dim=1) < 0.07).nonzero()[::2, 0]
    direct = torch.stack([dispersion.at(k).energies[1, :6] for k in bands.k_points[near]])
    torch.testing.assert_close(bands.ki[near, :6], direct - bands.edges[1, 0], rtol=0, atol=0.004)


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


def test_silicons_electrons_have_the_measured_masses(bands):
    """Those are 0.92 along the valley and 0.19 across it, and PBE is known to give them."""
    masses = sorted((m for m in bands.masses if m.edge == "cbm"), key=lambda m: m.mass)
    assert [m.mass for m in masses] == pytest.approx([0.19, 0.19, 0.92], rel=0.1)
    valley = (bands.edge_points[1, 1] @ reciprocal(bands.record.system.cell)).abs()
    assert masses[2].direction == pytest.approx((valley / valley.norm()).tolist(), abs=0.01)


@pytest.mark.slow
def test_gallium_arsenides_electrons_have_the_measured_mass():
    """That is 0.067. PBE's gap is a third of the true one, and its mass under half."""
    bands = koopnet.calculate_bands(structure("GaAs"), 3, eps_inf=13.5, spin_orbit=False)
    masses = [m.mass for m in bands.masses if m.edge == "cbm"]
    assert masses == pytest.approx([0.067] * 3, rel=0.25)


def test_masses_follow_the_crystal_and_not_the_files_axes(bands):
    atoms = bulk("Si", a=5.431)
    atoms.rotate(37, (1, 2, 4), rotate_cell=True)
    turned = calculation(atoms, 2, eps_inf=12.6)
    dispersion = Dispersion(turned.ground, turned.result(), turned.orbitals.values)
    masses = effective_masses(dispersion, turned.orbitals, *torch.zeros(2, 3).double())
    ours = [m for m in masses if m.edge == "vbm"]
    upright = [m for m in bands.masses if m.edge == "vbm"]
    assert [m.mass for m in ours] == pytest.approx([m.mass for m in upright], rel=0.03)
    # Along a cube's axis the two heavy holes stay degenerate, and all three axes are alike.
    assert [ours[i].mass for i in (1, 4, 5)] == pytest.approx([ours[0].mass] * 3, rel=0.03)
    assert ours[3].mass > 2 * ours[0].mass


def test_symmetry_decides_the_character_at_gamma(bands):
    assert bands.shells == ["Si s", "Si p"]
    expected = torch.tensor([[1.0, 0], [0, 1], [0, 1], [0, 1]])
    torch.testing.assert_close(bands.character[0, :4], expected, rtol=0, atol=0.04)
    torch.testing.assert_close(bands.edge_character[0], bands.character[0, 3], rtol=0, atol=1e-3)


def test_interpolated_character_is_the_direct_one(silicon, bands):
    dispersion = Dispersion(silicon.ground, silicon.result(), silicon.orbitals.values)
    character = Character(silicon.system)
    for index in np.random.default_rng(0).choice(len(bands.k_points), 6).tolist():
        k = bands.k_points[index]
        direct = character.operators(dispersion.at(k)).diagonal(0, 1, 2).real.T
        torch.testing.assert_close(bands.character[index, :5], direct[:5], rtol=0, atol=0.03)


def test_translated_copies_need_no_features_of_their_own():
    s = calculation(HYDRIDE, (2, 2, 3), eps_inf=4.3).result().snapshot("LiH")
    options = {"response": s.response, "convention": s.convention}
    plain = koopnet.Snapshot(
        "", s.atoms, s.total_density, s.orbital_densities, s.occupied, **options
    )
    for descriptor in (default_descriptor(), pretrained_descriptor()):
        quick, slow = descriptor.describe(s), descriptor.describe(plain)
        assert ((quick - slow).abs() < 0.01 * slow.abs().amax(0) + 1e-4).all()


def test_a_supercell_that_is_too_small_is_a_warning_in_python_too(monkeypatch, bands):

    doubtful = replace(bands, record=replace(bands.record, warnings=("stored",)))
    monkeypatch.setattr("koopnet.bands.solve.BandSolver.__call__", lambda *_, **__: doubtful)
    with pytest.warns(KoopnetWarning) as caught:
        koopnet.calculate_bands(bulk("PbTe", "rocksalt", 6.46), 2, spin_orbit=False)
    text = " ".join(str(item.message) for item in caught)
    assert all(words in text for words in ("9.1 Å across", "spin-orbit", "stored"))
