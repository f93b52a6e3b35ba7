"""What is refused before anything is computed, and what is made of the rest."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell, molecule
from cases import HYDRIDE, SOLIDS
from oracles import edges

import koopnet
from koopnet import KoopnetError
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.elements import default_n_empty


def bare(name):
    """One of ASE's molecules, without the magnetic moments that give it away."""
    return Atoms(molecule(name).numbers, molecule(name).positions)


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


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (bulk("Ca"), {"supercell": 2}, "metal"),
        (bulk("Al", cubic=True), {}, "odd number"),
        (molecule("H2O"), {}, "no cell"),
        (HYDRIDE, {"supercell": [2, 2]}, "whole number or three"),
        (HYDRIDE, {"supercell": 0}, "supercell=0"),
        (HYDRIDE, {"functionl": "lda"}, "Did you mean 'functional'"),
    ],
)
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_bad_crystals(atoms, options, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.calculate_bands(atoms, **options)


@pytest.mark.parametrize(
    ("formula", "count"),
    {
        "H2O": 2,
        "C6H6": 15,
        "Si8": 16,
        "Mg4O4": 4,
        "Ar32": 32,
        "ZnS": 1,
        "TiO2": 5,
        "CsSnI3": 4,
    }.items(),
)
def test_default_numbers_of_empty_orbitals(formula, count):
    assert default_n_empty(Atoms(formula)) == count


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (Atoms("OH", [[0, 0, 0], [0, 0, 1]]), {"multiplicity": 1}, "number of 7 valence"),
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.1]]), {}, "atoms 1 and 2 overlap"),
        (molecule("H2", pbc=True), {"eps_inf": 2}, "needs a cell"),
        (molecule("H2"), {"eps_inf": 2}, "needs a cell"),
        (molecule("H2", pbc=[1, 1, 0], cell=[4, 4, 4]), {}, "some directions"),
        (
            molecule("H2", pbc=True, cell=[4, 4, 4]),
            {"eps_inf": 2, "screening": "dscf"},
            "for molecules",
        ),
        (Atoms("Fm"), {}, "no basis .* for Fm"),
        (molecule("H2"), {"basis": "nonsense"}, "no basis nonsense"),
        (molecule("H2O"), {"max_cycles": 1}, "did not converge.*engine.max_cycles"),
        (
            Atoms("H2", [[0, 0, 0], [0, 0, 9]]),
            {"max_cycles": 5, "vacuum": 2},
            "gap vanishes|did not converge",
        ),
        (molecule("H2"), {"n_empty": 500, "vacuum": 2}, "n_empty=500"),
        (molecule("H2"), {"projections": {"H": "f"}, "vacuum": 2}, "no 'f' shell"),
        (molecule("H2"), {"basis": "gth-dzvp", "basis_size": "large"}, "cannot go with"),
        (molecule("H2"), {"functional": "pbsol"}, "Did you mean 'pbesol'"),
    ],
)
def test_bad_input(atoms, settings, message):
    with pytest.raises(KoopnetError, match=message):
        Calculation(atoms, EngineSettings(**settings))


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [
        (Atoms("Cl"), {"charge": -1}),
        (Atoms("Cl", charges=[-1]), {}),
        (Atoms("Cl", info={"charge": -1}), {}),
    ],
)
def test_an_ion_runs_with_its_charge(atoms, settings):
    s = koopnet.calculate(atoms, orbitals="kohn_sham", **settings)
    assert -edges(s)[0] == pytest.approx(3.61, abs=0.2)  # chlorine's electron affinity
    assert s.atoms.info["charge"] == -1
    assert s.total_density.mean() * s.atoms.get_volume() == pytest.approx(8, abs=1e-3)


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (Atoms("Be"), {"multiplicity": 2}, "multiplicity=2 leaves 1 electrons unpaired"),
        (bare("NH"), {}, "open shell.*engine.multiplicity"),
        (bare("CH2_s3B1d"), {}, "open shell: the triplet.*engine.multiplicity=3"),
        (SOLIDS["LiH"], {"charge": 2}, "charged periodic cell"),
        (Atoms("Cl", charges=[-0.5]), {}, "no whole number"),
        (Atoms("He"), {"charge": 2}, "no valence electron"),
        (Atoms("He"), {"eps": 2}, "Did you mean 'eps_inf'"),
        ("water.xyz", {}, "one ase.Atoms"),
    ],
)
def test_charge_and_spin_are_never_dropped(atoms, settings, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.calculate(atoms, **settings)
