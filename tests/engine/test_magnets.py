"""Spin polarization in crystals."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.io.jsonio import read_json
from cases import HYDRIDE
from conftest import DATA
from pyscf.dft.numint import NumInt

import koopnet
from koopnet import KoopnetError
from koopnet.core.response import Response
from koopnet.engine.calculation import Calculation
from koopnet.engine.koopmans.screening import checked_alphas
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.system.moments import Moments
from koopnet.engine.system.system import System
from koopnet.engine.xc import Functional

pytestmark = pytest.mark.filterwarnings(
    "ignore:the supercell is", "ignore:this spin state is close"
)
LDA = EngineSettings("lda")


def with_moments(atoms, moments):
    atoms.set_initial_magnetic_moments(moments)
    return atoms


MOTT = with_moments(bulk("HH", "rocksalt", 4.4), [1, -1])
# Two chains at right angles. Only a quarter turn takes one spin to the other.
ALTERMAGNET = Atoms(
    "H2He",
    scaled_positions=[[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0]],
    cell=[4.2, 4.2, 3.0],
    pbc=True,
    magmoms=[1, -1, 0],
)


def solved(atoms, supercell=2, settings=LDA):
    return Calculation(prepare_crystal(atoms, settings, supercell), settings)


@pytest.mark.parametrize(
    ("atoms", "size", "group", "coincide"),
    [
        (with_moments(bulk("NiO", "rocksalt", 4.17) * (1, 1, 2), [2, 0, -2, 0]), 4, "R-3m", True),
        (*koopnet.read_trajectory(DATA / "structures/MnF2_magnetic.cif"), 6, "Cmmm", False),
    ],
)
def test_an_antiferromagnet_keeps_its_magnetic_cell(atoms, size, group, coincide):
    noisy = atoms.repeat((2, 1, 1))
    noisy.arrays["initial_magmoms"] += np.random.default_rng(0).normal(0, 0.01, len(noisy))
    crystal = prepare_crystal(noisy, EngineSettings())
    assert (len(crystal.atoms), crystal.symmetry.name, crystal.unpaired) == (size, group, 0)
    assert crystal.spins_coincide == coincide
    assert not prepare_crystal(atoms, EngineSettings(multiplicity=1)).polarized


def test_gradients_that_cancel_give_a_finite_potential():
    spins = torch.randn(2, 4, 1000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    spins[:, 0], spins[1, 1:] = 0.5, -spins[0, 1:] * (1 + 2e-16)
    nearby = spins * torch.tensor([1, 1 + 1e-5])[:, None, None]
    ours, limit = (
        Functional("pbe").potentials(spins)[1],
        NumInt().eval_xc_eff("pbe", nearby.numpy())[1],
    )
    np.testing.assert_allclose(ours, limit, atol=1e-4)


def test_the_moments_of_gaussians():
    atoms = Atoms(
        "H2", [[0.1, 0, 0], [3.1, 0, 0]], cell=[[6, 0, 0], [2, 6, 0], [0, 0, 6]], pbc=True
    )
    system = System(atoms, {}, LDA.pseudo, (40, 40, 40))
    fractions = system.points() @ system.cell.inverse()
    offsets = (fractions - torch.tensor(atoms.get_scaled_positions())[:, None] + 0.5) % 1 - 0.5
    peaks = torch.exp(-2 * (offsets @ system.cell).square().sum(2)) * (2 / np.pi) ** 1.5
    moments = Moments.of(system, 0.7 * peaks[0] - 0.2 * peaks[1])
    for values in (moments.shares, moments.in_spheres):
        assert values.tolist() == pytest.approx([0.7, -0.2], abs=0.003)
    assert moments.absolute == pytest.approx(0.9, abs=0.003)


@pytest.mark.slow
def test_a_closed_shell_has_the_same_bands_with_two_spins():
    closed, both = (koopnet.calculate_bands(HYDRIDE, 2, moments=m) for m in (None, 0))
    for own in both.spins:
        np.testing.assert_allclose(own.ki, closed.ki, atol=1e-3)
    assert (both.gap, both.eps_inf) == pytest.approx((closed.gap, closed.eps_inf), abs=1e-3)
    assert both.method_error == closed.method_error


@pytest.mark.parametrize("atoms", [MOTT, ALTERMAGNET], ids=["translation", "rotation"])
def test_the_image_of_spin_up_is_what_spin_down_would_find(atoms, monkeypatch):
    settings = EngineSettings("lda", tolerance=1e-5)
    mirrored = solved(atoms, 2, settings).run()
    monkeypatch.setattr(System, "flips", None)
    searched = solved(atoms, 2, settings).run()
    assert (mirrored.reversed, searched.reversed) == (True, False)
    torch.testing.assert_close(
        *(r.response.dielectric for r in (mirrored, searched)), rtol=0, atol=0.005
    )
    torch.testing.assert_close(mirrored.moments.shares, searched.moments.shares, rtol=0, atol=0.002)

    def bands(record):  # at each k-point, which tells the two spins apart
        blocks = record.dft + record.exchange
        return torch.linalg.eigvalsh(record.supercell.to_k(blocks))

    for ours, theirs in zip(mirrored.channels, searched.channels, strict=True):
        torch.testing.assert_close(bands(ours), bands(theirs), rtol=0, atol=0.01)
    up, down = (own.snapshot("") for own in (mirrored, searched))
    np.testing.assert_allclose(up.spin_density, down.spin_density, atol=0.01)


def test_an_altermagnets_spins_have_the_same_edges_at_different_points():
    with pytest.warns(koopnet.KoopnetWarning, match="supercell"):
        up, down = koopnet.calculate_bands(ALTERMAGNET, 2, functional="lda", eps_inf=1.5).spins
    assert not torch.allclose(up.edge_points.abs(), down.edge_points.abs(), atol=0.1)
    torch.testing.assert_close(up.edges, down.edges, rtol=0, atol=0.005)
    n = down.n_occupied
    assert down.mesh[1, ..., n - 1].max() < 0.005
    assert down.mesh[1, ..., n].min() > down.gap - 0.005


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (with_moments(bulk("Si", "fcc", 9), [2]), "spin up, so this is a half-metal"),
        (with_moments(bulk("Al"), [1]), "this is a metal"),
    ],
)
def test_a_half_metal_and_a_metal_are_refused(atoms, message):
    with pytest.raises(KoopnetError, match=message):
        solved(atoms)


def test_only_a_magnet_may_screen_a_little_more_than_a_whole_curvature():
    one, settings = torch.ones(1).double(), (LDA, EngineSettings(multiplicity=1))
    magnet, plain = (prepare(MOTT, own) for own in settings)

    def alphas(system, relaxation):
        return checked_alphas(system, Response(one, one, 0, 1), [0], relaxation * one, 0 * one)

    with pytest.warns(koopnet.KoopnetWarning, match="moments yield"):
        assert alphas(magnet, 1.02) == pytest.approx(-0.02)
    for system, relaxation in (magnet, 1.2), (plain, 1.02):
        with pytest.raises(KoopnetError, match="outgrows"):
            alphas(system, relaxation)


def test_thermal_refuses_a_magnet():
    with pytest.raises(KoopnetError, match="thermal has no spin polarization"):
        koopnet.calculate_thermal(MOTT)


def test_bands_shows_both_spins_of_a_ferromagnet(cli):
    ase.io.write("P.xyz", with_moments(bulk("P", "fcc", 6.6), [3]))
    command = "bands", "structure=P.xyz", "supercell=2", "output=out"
    cli(*command)
    summary, frame = json.loads(Path("out/summary.json").read_text()), pd.read_csv("out/bands.csv")
    assert summary["moments_muB"]["atoms"] == [3]
    edges = frame.groupby(["spin", "occupied"]).ki_eV.agg(["min", "max"])
    for spin, name in enumerate(("up", "down")):
        gap = edges["min"][spin, False] - edges["max"][spin, True]
        assert summary["spin_gaps_eV"][name]["mean"] == pytest.approx(gap, abs=0.02)
        assert Path(f"out/ki_{name}_hr.dat").read_text().split("\n")[1].strip() in ("4", "5")
    assert summary["gap_eV"]["mean"] == pytest.approx(edges["min"][1, False], abs=0.02)
    assert read_json("out/bands.json").energies.shape[0] == 2
    states = pd.read_csv("out/figures/density_of_states.csv").query("energy_eV < 1")
    assert (0.02 * states[["ki_up", "ki_down"]].sum()).tolist() == pytest.approx([4, 1], abs=0.02)
    assert "from one spin to the other" in Path("out/report.html").read_text()

    cli(*command)  # from the stored bands
    pd.testing.assert_frame_equal(pd.read_csv("out/bands.csv"), frame)
    ase.io.write("P.xyz", with_moments(bulk("P", "fcc", 6.6), [1]))
    assert "another structure file" in cli(*command, fails=True).err


def test_a_crystal_of_format_4_still_opens():
    bands = CrystalFolder(DATA / "crystal-4").bands()
    expected = json.loads((DATA / "crystal-4/expected.json").read_text())
    assert [own.gap for own in (bands, *bands.spins)] == pytest.approx(expected["gaps"], abs=1e-4)
    assert bands.moments.tolist() == pytest.approx(expected["moments"], abs=1e-3)
    assert bands.snapshot.spin_density.mean() == pytest.approx(0, abs=1e-5)
