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
from oracles import gap
from pyscf import dft

import koopnet
from koopnet.engine.calculation import Calculation
from koopnet.engine.koopmans import exchange
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.units import HARTREE


def test_a_molecules_couplings_are_those_of_pyscfs_integrals():
    result = Calculation(molecule("NH3"), EngineSettings())
    record, mol = result.run(label=False, uncoupled=False), result.ground.solver.mol
    orbitals, n = record.coefficients[0].double().numpy(), record.n_occupied
    density = 2 * orbitals[:, :n] @ orbitals[:, :n].T
    solver = dft.RKS(mol)
    solver.grids.build()

    def shorter_than(rate):
        """The exchange of erfc(rate r)/r, less its LDA."""
        solver._numint.omega = rate
        local = solver._numint.nr_rks(mol, solver.grids, "lda_x_erf,", density)[2]
        return -solver.get_k(mol, density, omega=-rate) / 2 - local

    operator = shorter_than(exchange.LONG) - shorter_than(exchange.SHORT)
    theirs = exchange.STRENGTH * HARTREE * orbitals.T @ operator @ orbitals
    for part in record.blocks:
        expected = theirs[part, part] - np.diag(theirs[part, part].diagonal())
        assert np.abs(expected).max() > 0.05
        np.testing.assert_allclose(record.exchange[0, part, part], expected, atol=0.01)


def test_they_do_not_move_with_the_mesh():
    """The sum over all orbitals is what they add to the lowest level of diamond, at Γ."""
    records = (unscreened(bulk("C", a=3.567), repeats, 5.7).result() for repeats in (3, 4))
    coarse, fine = (torch.linalg.eigvalsh(r.exchange[:, :4, :4].sum(0)) for r in records)
    assert coarse[-1] > 0.3
    torch.testing.assert_close(coarse, fine, rtol=0, atol=0.06)


def test_they_leave_each_orbitals_own_shift_and_stretch_the_valence_band():
    result, alphas = unscreened(bulk("Si", a=5.431), 2, 12.6), torch.full((64,), 0.14)
    coupled = result.result()
    plain = replace(coupled, exchange=None)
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


def test_a_stored_cell_keeps_them(cli):
    atoms = Atoms("H4", [[0, 0, 0], [0, 0, 0.74], [1.6, 0, 0], [1.6, 0.2, 0.74]], cell=[4] * 3)
    atoms.pbc = True
    atoms.write("cell.xyz")

    def summary(kind):
        settings = "engine.eps_inf=1.2", f"engine.couplings={kind}", f"output={kind}"
        cli("run", "trajectory=cell.xyz", *settings)
        return json.loads(Path(kind, "summary.json").read_text())["gap_eV"]

    coupled, plain = summary("exchange"), summary("ki")
    assert coupled["at_gamma"] == pytest.approx(
        gap(koopnet.calculate(atoms, eps_inf=1.2)), abs=1e-3
    )
    assert coupled["at_gamma"] < plain["at_gamma"] - 0.02
    (stored,) = koopnet.read("exchange")
    assert gap(stored) == pytest.approx(coupled["at_gamma"], abs=1e-3)
