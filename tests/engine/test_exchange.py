"""The couplings from screened exchange."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from cases import unscreened
from conftest import DATA
from oracles import gap
from pyscf import dft

import koopnet
from koopnet.engine.calculation import Calculation
from koopnet.engine.koopmans import exchange
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.numerics.units import HARTREE


def test_a_molecules_couplings_are_those_of_pyscfs_integrals():
    result = Calculation(molecule("NH3"), EngineSettings())
    record, mol = result.run(label=False, uncoupled=False), result.ground.solver.mol
    orbitals, n = record.coefficients[0].double().numpy(), record.n_occupied
    density = 2 * orbitals[:, :n] @ orbitals[:, :n].T
    solver = dft.RKS(mol)
    solver.grids.build()
    whole = solver._numint.nr_rks(mol, solver.grids, "slater,", density)[2]
    solver._numint.omega = exchange._RANGE
    short = solver._numint.nr_rks(mol, solver.grids, "lda_x_erf,", density)[2]
    operator = -solver.get_k(mol, density, omega=exchange._RANGE) / 2 - whole + short
    theirs = exchange._STRENGTH * HARTREE * orbitals.T @ operator @ orbitals
    for part, ours in zip((slice(n), slice(n, None)), record.corrections(), strict=True):
        between = ~np.eye(ours.shape[1], dtype=bool)
        assert np.abs(theirs[part, part][between]).max() > 0.15
        np.testing.assert_allclose(ours[0].numpy()[between], theirs[part, part][between], atol=0.02)


def test_they_leave_each_orbitals_own_shift_and_stretch_the_valence_band():
    result, alphas = unscreened(bulk("Si", a=5.431), 2, 12.6), torch.full((64,), 0.14)
    coupled = result.result()
    plain = replace(coupled, couplings=0 * coupled.couplings)
    before, after = (r.hamiltonian.eigenvalues(alphas)[:32] for r in (plain, coupled))
    assert after.mean().item() == pytest.approx(before.mean().item(), abs=1e-3)
    # Photoemission gives 12.5 ± 0.6 eV, and PBE 12.0.
    assert 12.3 < after[-1] - after[0] < 13.1
    assert (after[-1] - after[-3]).item() == pytest.approx(0, abs=0.003)


@pytest.mark.parametrize("setting", [{"orbitals": "kohn_sham"}, {"screening": "second_order"}])
def test_the_settings_that_reproduce_other_methods_keep_kis_own(setting):
    atoms = Atoms("H4", [[0, 0, 0], [0, 0, 0.74], [1.6, 0, 0], [1.6, 0.2, 0.74]])
    result = Calculation(atoms, EngineSettings(**setting))
    occupied = result.run(label=False, uncoupled=False).corrections()[0][0]
    assert occupied.equal(occupied.diag().diag())


def test_a_stored_crystal_knows_which_couplings_it_has():
    coupled, plain = (
        CrystalFolder(DATA / name).bands() for name in ("crystal-3-exchange", "crystal-3")
    )
    assert (coupled.record.exchange, plain.record.exchange) == (True, False)
    assert coupled.method_error < plain.method_error


def test_a_stored_cell_keeps_them_and_its_distance_from_experiment(cli):
    atoms = Atoms("H4", [[0, 0, 0], [0, 0, 0.74], [1.6, 0, 0], [1.6, 0.2, 0.74]], cell=[4] * 3)
    atoms.pbc = True
    atoms.write("cell.xyz")

    def summary(kind):
        settings = "engine.eps_inf=1.2", f"engine.couplings={kind}", f"output={kind}"
        cli("run", "trajectory=cell.xyz", *settings)
        return json.loads(Path(kind, "summary.json").read_text())["gap_eV"]

    coupled, plain = summary("exchange"), summary("ki")
    assert coupled["mean"] == pytest.approx(gap(koopnet.calculate(atoms, eps_inf=1.2)), abs=1e-3)
    assert coupled["mean"] < plain["mean"] - 0.05
    assert 0.2 < coupled["method_error"] < 0.5
    assert "method_error" not in plain
