import re
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk
from pyscf import gto

from koopnet.engine.ase_calculator import EngineCalculator
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.supercell import given_tiling


def with_engine(atoms, k_points, **settings):
    atoms = atoms.copy()
    atoms.calc = EngineCalculator(EngineSettings(**settings), torch.tensor(k_points).double())
    return atoms


def rattled(atoms):
    atoms.rattle(0.04, seed=1)
    return atoms


def bent_diamond():
    """It keeps a mirror, which makes two of its k-points equivalent."""
    atoms = bulk("C", a=3.567)
    atoms.positions[0] += [0.05, 0.05, 0.09]
    return atoms


@pytest.mark.parametrize(
    ("atoms", "k_points", "settings"),
    [
        (rattled(bulk("C", a=3.567, cubic=True)), [[0, 0, 0]], {}),
        (rattled(bulk("AlP", "zincblende", 5.46)), [[0.5, 0, 0], [0.25, 0.25, 0]], {}),
        (rattled(bulk("AlP", "zincblende", 5.46)), [[0.5, 0.5, 0.5]], {"basis": "gth-szv"}),
        (bent_diamond(), np.eye(3) / 2, {"functional": "lda"}),
    ],
)
def test_forces_are_the_slope_of_the_energy(atoms, k_points, settings):
    forces = with_engine(atoms, k_points, **settings).get_forces()
    step = 0.01 * forces / np.linalg.norm(forces)
    energies = []
    for sign in (1, -1):
        moved = with_engine(atoms, k_points, **settings)
        moved.positions += sign * step
        energies.append(moved.get_potential_energy())
    assert (forces * step).sum() == pytest.approx((energies[1] - energies[0]) / 2, rel=3e-3)


def test_the_grid_exerts_no_force():
    atoms = bulk("C", a=3.567).repeat(2)
    atoms.positions[0] += [0.01, 0.02, 0]  # or else symmetry would see to it
    forces = []
    for shift in ([0, 0, 0], [0.1, 0.23, 0.37]):
        atoms.positions += shift
        forces.append(with_engine(atoms, [[0, 0, 0]], scf_tolerance=1e-10).get_forces())
    np.testing.assert_allclose(*forces, atol=0.01)  # the usual grid gives 0.04


def gth_file(symbol):
    """PySCF's pseudopotential, in the layout that pw.x reads."""
    electrons, radius, count, weights, size, *channels = gto.basis.load_pseudo("gth-pbe", symbol)
    rows = [[symbol], [gto.charge(symbol), sum(electrons), 0], [10, 11, size - 1, 0, 2001, 0]]
    rows += [[radius, count, *weights], [size]]
    for l, (radius, count, matrix) in enumerate(channels):
        upper = [row[i:] for i, row in enumerate(matrix)]
        rows += [[radius, count, *(upper[0] if upper else [])], *upper[1:]]
        rows += [[0] * len(row) for row in upper] * (l > 0)
    Path(f"{symbol}.gth").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return f"{symbol}.gth"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")
@pytest.mark.parametrize("name", ["AlP", "SiC"])
def test_forces_are_those_of_pw_x(name):
    atoms = rattled(bulk(name, "zincblende", {"AlP": 5.46, "SiC": 4.36}[name]))
    settings = {"tprnfor": True, "ecutwfc": 100, "conv_thr": 1e-10, "pseudo_dir": "."}
    pseudos = {symbol: gth_file(symbol) for symbol in atoms.symbols}
    ase.io.write("in.pwi", atoms, input_data=settings, pseudopotentials=pseudos, kpts=(2, 2, 2))
    output = subprocess.run(["pw.x", "-in", "in.pwi"], capture_output=True, text=True).stdout
    lines = re.findall(r"force = (.*)", output)[: len(atoms)]
    theirs = np.array([line.split() for line in lines], float) * ase.units.Ry / ase.units.Bohr
    mesh, largest = np.array(list(np.ndindex(2, 2, 2))) / 2, np.abs(theirs).max()
    for size, error in (("standard", 0.04), ("large", 0.015)):
        ours = with_engine(atoms, mesh, basis_size=size).get_forces()
        np.testing.assert_allclose(ours, theirs, atol=error * largest)


@pytest.mark.parametrize(
    ("atoms", "matrix"),
    [
        (bulk("BN", "zincblende", 3.615), [3, 1, 2]),
        pytest.param(bulk("MgO", "rocksalt", 4.21), [2, 1, 3], marks=pytest.mark.slow),
    ],
    ids=["BN", "MgO"],
)
def test_translated_atoms_feel_the_same_force(atoms, matrix):
    """All cells are bent alike, and then shaken too little to matter, but for the symmetry."""
    atoms.positions[1] += [0.02, 0.01, 0.03]
    tiling = given_tiling(matrix)
    cells = tiling.of(atoms)
    cells.rattle(1e-5, seed=0)
    cells.calc = EngineCalculator(EngineSettings(), torch.zeros(1, 3).double(), tiling.translations)
    forces = cells.get_forces().reshape(-1, 2, 3)
    assert np.ptp(forces, axis=0).max() < 0.002
    assert abs(forces.sum(1)).max() < 0.01


@pytest.mark.parametrize(("formula", "a"), [("NaCl", 5.6), ("FLi", 4.02)])
def test_an_atom_that_has_hardly_moved_feels_hardly_a_force(formula, a):
    """With a point of the grid on these nuclei, the forces are 0.08 and 0.009 eV/Å."""
    atoms, star = bulk(formula, "rocksalt", a), torch.tensor(np.r_[np.eye(3), [[1, 1, 1]]] / 2)
    atoms.positions[0] += [3e-4, 1e-4, 0]
    atoms.calc = EngineCalculator(EngineSettings(), star, torch.zeros(1, 3).double())
    assert abs(atoms.get_forces()).max() < 0.003
