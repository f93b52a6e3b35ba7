import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.lattice.hexagonal import Graphite
from cases import SOLIDS, ground_state
from pyscf.pbc import dft as pbc_dft

import koopnet
from koopnet import KoopnetError
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.self_consistency import PeriodicSCF
from koopnet.engine.settings import EngineSettings


@pytest.mark.slow
def test_the_periodic_scf_matches_pyscf():
    """Soft elements and a high cutoff, so that both codes hold the Gaussians whole."""
    atoms = bulk("AlP", "zincblende", 5.45)
    atoms.rattle(0.1)
    settings = EngineSettings(basis="gth-szv", diffuse={}, ke_cutoff=120)
    system = prepare(atoms, settings)
    ours = PeriodicSCF(system, "pbe", 120)
    assert ours.solve(1e-9, 30)
    theirs = pbc_dft.RKS(to_pyscf(system, 60).set(precision=1e-8).build(), xc="pbe").run()
    np.testing.assert_allclose(ours.channels[0].levels[0].energies, theirs.mo_energy, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Si", "BN", "LiH", "Ar", "LiF", "MgO", "ZnS"])
def test_dft_gaps_are_those_of_pw_x(name):
    assert ground_state(SOLIDS[name]).gap == pytest.approx(SOLIDS[name].info["pbe_gap"], abs=0.15)


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Al", cubic=True),
        bulk("Al"),
        bulk("Li", cubic=True),  # 9 eV at Γ
        bulk("Ca", cubic=True),
        bulk("Be"),
        Graphite("C", latticeconstant={"a": 2.46, "c": 6.7}),
    ],
    ids=lambda atoms: atoms.get_chemical_formula(),
)
def test_metals_are_refused_as_metals(atoms):
    with pytest.raises(KoopnetError, match="a metal"):
        koopnet.calculate(atoms)


@pytest.mark.slow
def test_a_4f_shell_gets_the_sharper_gaussians_that_it_needs():
    crystal = prepare_crystal(bulk("CeO2", "fluorite", 5.41), settings := EngineSettings(), 2)
    (ground,) = solve_cell(crystal, settings)  # which would warn of 0.1 eV from all plane waves
    assert len(ground.system.basis["Ce"]) > len(crystal.basis["Ce"])
    (again,) = solve_cell(ground.system, settings, guess=[])
    assert again.system.basis == ground.system.basis


@pytest.mark.slow
def test_an_scf_whose_levels_swap_places_is_minimized_directly():
    carbon = Atoms("C2", [[0, 0, 0], [0, 0, 1.31]])
    with pytest.raises(KoopnetError, match=r"an open shell.*engine\.moments=\[1,-1\]"):
        ground_state(carbon)
