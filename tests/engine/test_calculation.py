"""All four steps together, against other codes and experiment."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from conftest import ROOT
from oracles import edges, gap
from scipy.spatial.transform import Rotation

import koopnet
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.units import HARTREE

GEOMETRIES = ROOT / "experiments/geometries"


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
    s = koopnet.calculate(atoms, eps_inf=1.78, couplings="ki")
    assert gap(s) == pytest.approx(np.diff(kcp["eigenvalues_eV"])[15], abs=0.3)
    np.testing.assert_allclose(sorted(s.alphas[:16]), sorted(kcp["alphas"][:16]), atol=0.02)
    shifts = s.response.unscreened[16:]
    assert shifts.min() > 0.85 * shifts.median()  # no empty orbital is left diffuse
    assert (s.response.eps_inf, s.response.dielectric) == (1.78, None)


def test_against_kcp(runs, expected):
    atoms = ase.io.read(runs / "h2o-unlabelled/snapshots.xyz")
    kcp = next(iter(expected("h2o-trajectory").values()))
    record = Calculation(atoms, EngineSettings(eps_inf=1.15, couplings="ki")).run()
    np.testing.assert_allclose(sorted(record.alphas[:4]), sorted(kcp["alphas"][:4]), atol=0.03)
    assert np.diff(edges(record))[0] == pytest.approx(
        kcp["eigenvalues_eV"][4] - kcp["eigenvalues_eV"][3], abs=0.3
    )
    assert record.snapshot("water").total_density.mean() * atoms.get_volume() == pytest.approx(
        8, abs=1e-4
    )


def test_the_same_crystal_in_a_skewed_cell():
    atoms = molecule("H2O", cell=[4.2, 4.2, 4.2], pbc=True)
    atoms.positions = Rotation.random(random_state=0).apply(atoms.positions)
    sheared = atoms.copy()
    sheared.cell = [[0, 4.2, 0], [4.2, 4.2, 0], [0, 0, 4.2]]  # and left-handed
    square, skewed = (Calculation(a, EngineSettings(eps_inf=1.3)).run() for a in (atoms, sheared))
    np.testing.assert_allclose(sorted(skewed.alphas), sorted(square.alphas), atol=2e-3)
    np.testing.assert_allclose(edges(skewed), edges(square), atol=0.02)


def test_the_ionization_potential_of_water():
    record = Calculation(molecule("H2O"), EngineSettings(orbitals="kohn_sham", vacuum=4)).run()
    assert -edges(record)[0] == pytest.approx(12.62, abs=0.25)  # experiment: see docs/validation.md
    assert -record.hamiltonian.dft[0][3, 3] < 0.3 * HARTREE  # where PBE alone is over 4 eV off
