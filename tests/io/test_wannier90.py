"""What `bands` exports, read back with PythTB and ASE."""

import json
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import pythtb
import torch
from ase.build import bulk
from ase.geometry import find_mic
from ase.spectrum.band_structure import BandStructure
from cases import unscreened

from koopnet.engine.bands.interpolation import Dispersion
from koopnet.engine.bands.tight_binding import TightBinding
from koopnet.io.wannier90 import write_wannier90


def levels_of(folder, k_points):
    """PythTB reads the files. Its own model takes minutes to build for so many hoppings."""
    blocks = pythtb.w90(folder, "ki").ham_r
    matrices = np.array([block["h"] / block["deg"] for block in blocks.values()])
    phases = np.exp(2j * np.pi * k_points @ np.array([*blocks]).T)
    return np.linalg.eigvalsh(np.tensordot(phases, matrices, 1))


@pytest.mark.slow
@pytest.mark.parametrize("spin_orbit", [False, True])
def test_pythtb_finds_the_levels_and_the_bonds(spin_orbit):
    """The crystal has no symmetry, and its k-points have complex phases."""
    atoms = bulk("BN", "zincblende", 3.615)
    atoms.positions[1] += [0.03, 0.07, -0.05]
    done = unscreened(atoms, (3, 2, 2), 4.5, spin_orbit=spin_orbit)
    record = replace(done.result(), alphas=torch.linspace(0.2, 0.3, 8).double())
    cell, spins = record.system.atoms, 1 + spin_orbit
    model = TightBinding(record, done.orbitals.values).hoppings().lowered(1.0)
    write_wannier90(Path("ki"), model, cell, spin_orbit, record.supercell)

    theirs = pythtb.w90(".", "ki").model(min_hopping_norm=1e-7)
    dispersion = Dispersion(done.ground, record, done.orbitals.values)
    for k in record.supercell.k_points:
        expected = dispersion.at(k).energies[1, : 4 * spins] - 1
        np.testing.assert_allclose(theirs.solve_one(k.numpy())[: 4 * spins], expected, atol=1e-3)
    anywhere = torch.tensor([[0.13, -0.31, 0.42]]).double()
    np.testing.assert_allclose(
        theirs.solve_all(anywhere.numpy()).T, model.levels(anywhere), atol=1e-3
    )

    # Each hopping goes to the nearest image of its centre, so cells and centres belong together.
    centers = ase.io.read("ki_centres.xyz").positions
    hops = [centers[j] + move @ cell.cell - centers[i] for _, i, j, move in theirs._hoppings]
    shortest = find_mic(hops, record.system.whole.atoms.cell)[1]
    np.testing.assert_allclose(np.linalg.norm(hops, axis=1), shortest, atol=0.03)


@pytest.mark.slow
def test_silicons_model_follows_its_bands(cli):
    """Its conduction band's bottom lies between the points of any mesh."""
    ase.io.write("Si.cif", bulk("Si", a=5.431))
    cli("bands", "structure=Si.cif", "engine.eps_inf=12.7", "output=o")
    bands = BandStructure.read("o/bands.json")
    exact = bands.energies[0, :, :5]
    misses = np.abs(levels_of("o", bands.path.kpts)[:, :5] - exact)
    assert misses[exact < exact[:, 4].min() + 1].max() < 0.03


def test_ase_reads_the_bands_of_the_command(cli):
    ase.io.write("He.cif", bulk("He", "hcp", 3.0))
    outcome = cli(
        "bands", "structure=He.cif", "supercell=[2,2,1]", "engine.eps_inf=1.1", "output=o"
    )
    theirs, table = BandStructure.read("o/bands.json"), pd.read_csv("o/bands.csv")
    np.testing.assert_allclose(theirs.energies.ravel(), table.ki_eV, atol=1e-4)
    x, ticks, labels = theirs.get_labels()
    path = table[table.band == 1]
    np.testing.assert_allclose(x, path.distance, atol=1e-3)
    assert labels == [name.replace("Γ", "G") for name in path.label.dropna()]
    np.testing.assert_allclose(ticks, path.distance[path.label.notna()], atol=1e-3)

    levels = levels_of("o", theirs.path.kpts)
    worst = np.abs(levels - theirs.energies[0, :, : levels.shape[1]])[:, :2].max()
    stated = json.loads(Path("o/summary.json").read_text())["tight_binding_error_eV"]["valence"]
    assert stated == pytest.approx(worst, abs=1e-3)
    assert stated < 0.03
    assert f"valence bands within {1000 * stated:.0f} meV" in outcome.out
