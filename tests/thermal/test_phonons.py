import math
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.lj import LennardJones
from cases import Springs
from phonopy import Phonopy, file_IO
from phonopy.structure.atoms import PhonopyAtoms
from scipy.spatial.transform import Rotation

from koopnet import KoopnetError
from koopnet.core.snapshot import geometry_id
from koopnet.data import Cluster
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.supercell import given_tiling
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.phonons.displacements import SpecialDisplacements
from koopnet.thermal.phonons.forces import Forces, phonons_from
from koopnet.thermal.phonons.modes import as_atoms
from koopnet.thermal.phonons.phonopy_file import read_phonons
from koopnet.thermal.phonons.polar import binding, is_polar

ARGON = bulk("Ar", a=5.26)
PAIRS = LennardJones(sigma=3.4, epsilon=0.0104, rc=4.8)
CUBE = given_tiling([[-2, 2, 2], [2, -2, 2], [2, 2, -2]])
SALT = bulk("NaCl", "rocksalt", 5.6)
BONDS = Springs(0.5, 2.8, 2.8 * 2**0.5)


def phonons_of(atoms, tiling, calculator):
    forces = Forces.of_a_calculator(ThermalFolder(Path("out")), calculator, tiling.of(atoms))
    return phonons_from(forces, atoms, tiling, None, Cluster())


def crystal_of(atoms):
    return prepare_crystal(atoms, EngineSettings(), 1)


@pytest.mark.parametrize("kelvin", [0, 80])
@pytest.mark.parametrize("tiling", [CUBE, given_tiling(3)], ids=str)
def test_one_special_snapshot_has_the_ensembles_correlations(tiling, kelvin):
    """Those of each shell of neighbours, against phonopy's own sum over the modes."""
    phonons = phonons_of(ARGON, tiling, PAIRS)
    phonons.phonopy.init_random_displacements(cutoff_frequency=0.05)
    (theirs := phonons.phonopy.random_displacements).run_correlation_matrix(max(kelvin, 1))
    their_atoms = as_atoms(phonons.phonopy.supercell)

    def by_shell(atoms, products):
        distances = atoms.get_all_distances(mic=True).round(3)
        return [products[distances == distance].mean() for distance in np.unique(distances)]

    expected = by_shell(their_atoms, np.einsum("abxx->ab", theirs.uu))
    for pair in range(2):
        moves = SpecialDisplacements(phonons, tiling, 0)(kelvin, pair).numpy()
        found = by_shell(tiling.of(ARGON), moves @ moves.T)
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected[0])


def test_branches_do_not_correlate_in_a_special_snapshot():
    """With two atoms, acoustic and optical modes share a symmetry. Random signs would mix them."""
    phonons = phonons_of(SALT, tiling := given_tiling(3), BONDS)
    displacements = SpecialDisplacements(phonons, tiling, 5)
    first, second = (displacements(300, pair).view(-1, 2, 3) for pair in range(2))
    assert (first - second).abs().max() > 0.01
    torch.testing.assert_close(first.square().mean((0, 2)), second.square().mean((0, 2)))


def test_imaginary_modes_are_refused():
    """A simple cubic lattice of argon shears."""
    simple, pairs = Atoms("Ar", cell=[3.7] * 3, pbc=True), LennardJones(sigma=3.4, rc=5.5)
    path = torch.tensor([[0.1, 0, 0], [0.5, 0, 0]]).double()
    with pytest.raises(KoopnetError, match=r"imaginary.*Give a trajectory"):
        phonons_of(simple, given_tiling(3), pairs).check_stable(path)
    phonons_of(ARGON, CUBE, PAIRS).check_stable(path)


def users_phonopy(calculator):
    """From the conventional cell, turned, shifted and reordered, and in that code's units."""
    atoms = bulk("NaCl", "rocksalt", 5.6, cubic=True)[::-1]
    atoms.set_cell(Rotation.random(random_state=3).apply(np.array(atoms.cell)), scale_atoms=True)
    length, energy = (units.Bohr, units.Ry) if calculator == "qe" else (1, 1)
    places = (atoms.get_scaled_positions() + 0.1) % 1
    cell = PhonopyAtoms(list(atoms.symbols), cell=atoms.cell / length, scaled_positions=places)
    phonopy = Phonopy(cell, [2, 2, 2], "F", calculator=calculator)
    phonopy.generate_displacements(distance=0.02 / length)
    cells = list(map(as_atoms, phonopy.supercells_with_displacements))
    for one in cells:
        one.set_cell(one.cell * length, scale_atoms=True)
    phonopy.forces = [BONDS.get_forces(one) * length / energy for one in cells]
    return phonopy


@pytest.mark.parametrize("calculator", [None, "qe"])
@pytest.mark.parametrize(
    "layout", ["forces", "constants", "packed", "FORCE_SETS", "FORCE_CONSTANTS"]
)
def test_a_users_phonopy_file_gives_the_crystals_phonons(calculator, layout):
    theirs, crystal = users_phonopy(calculator), crystal_of(SALT)
    theirs.produce_force_constants(calculate_full_force_constants=layout != "constants")
    held = {"force_sets": layout in ("forces", "packed"), "force_constants": layout == "constants"}
    path = Path(theirs.save("mine.yaml", held, compression=layout == "packed"))
    if layout == "FORCE_SETS":
        file_IO.write_FORCE_SETS(theirs.dataset)
    if layout == "FORCE_CONSTANTS":
        file_IO.write_FORCE_CONSTANTS(theirs.force_constants)
    read, own = read_phonons(path, crystal), phonons_of(crystal.atoms, CUBE, BONDS)
    torch.testing.assert_close(read.modes(CUBE)[0], own.modes(CUBE)[0], rtol=3e-3, atol=0)


def test_born_charges_follow_their_atoms_and_survive_a_file():
    theirs, crystal = users_phonopy(None), crystal_of(SALT)
    theirs.produce_force_constants()
    charges = [np.eye(3) * (1.1 if symbol == "Na" else -1.1) for symbol in theirs.primitive.symbols]
    file_IO.write_BORN(theirs.primitive, np.array(charges), 2.4 * np.eye(3))
    first = read_phonons(Path(theirs.save("mine.yaml")), crystal)
    Path("BORN").unlink()
    Path("ours.yaml").write_text(first.as_yaml())
    for phonons in (first, read_phonons(Path("ours.yaml"), crystal)):
        sodium = list(crystal.atoms.symbols).index("Na")
        torch.testing.assert_close(phonons.born[0][sodium], 1.1 * torch.eye(3).double())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit_cell: !!python/object/apply:os.mkdir [ran]", "not valid YAML"),
        ("a: 1", "not a phonopy file"),
        (None, "it has no forces"),
    ],
)
def test_bad_phonopy_files_are_refused(text, message):
    users_phonopy(None).save("bad.yaml", {"force_sets": False})
    if text:
        Path("bad.yaml").write_text(text)
    with pytest.raises(KoopnetError, match=f"bad.yaml: .*{message}"):
        read_phonons(Path("bad.yaml"), crystal_of(SALT))
    assert not Path("ran").exists()


def test_the_long_range_term_is_that_of_froehlichs_polaron():
    """With an endless sphere it is αħω at 0 K, with ε₀ from Lyddane, Sachs and Teller."""
    phonons, mass, eps = phonons_of(SALT, given_tiling(2), BONDS), 0.5, 2.4
    gamma = torch.tensor([[0, 0, 0], [0.1, 0, 0]]).double()
    transverse = phonons.frequencies(gamma)[0, -1]
    phonons.set_born(
        torch.stack([torch.eye(3), -torch.eye(3)]).double(), eps * torch.eye(3).double()
    )
    longitudinal = phonons.frequencies(gamma)[0, -1]
    omega = float(longitudinal) * 1e12 * units._hplanck / units._e / units.Hartree
    alpha = (1 - (transverse / longitudinal) ** 2) / eps * math.sqrt(mass / (2 * omega))
    whole = binding(phonons, mass, 1e-12, 0)
    assert whole == pytest.approx(units.Hartree * float(alpha) * omega, rel=3e-3)
    # In a large supercell, what is left of it falls as the inverse of the length.
    assert binding(phonons, mass, 1e7, 0) == pytest.approx(2 * binding(phonons, mass, 8e7, 0), 0.01)


def test_only_crystals_that_can_have_born_charges_are_polar():
    crystals = bulk("Si"), ARGON, SALT, bulk("AlN", "wurtzite", 3.11, c=4.98)
    assert [is_polar(crystal_of(atoms)) for atoms in crystals] == [False, False, True, True]


@pytest.mark.slow
def test_the_engines_born_charges_of_an_ionic_crystal():
    """Hydrogen in LiH is measured to have −1.0."""
    atoms, tiling = bulk("LiH", "rocksalt", 4.08), given_tiling(2)
    forces = Forces.of_the_engine(
        ThermalFolder(Path("out")), EngineSettings(), crystal_of(atoms), tiling
    )
    charges = phonons_from(forces, atoms, tiling, torch.eye(3).double(), Cluster()).born[0]
    torch.testing.assert_close(charges[1], -torch.eye(3).double(), atol=0.1, rtol=0)


class Pulled(Springs):
    """With a constant force on each atom, as from a grid that lacks the crystal's translations."""

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        pull = np.random.default_rng(0).normal(0, 0.05, (len(atoms), 3))
        self.results["forces"] += pull - pull.mean(0)


def test_a_force_without_the_symmetry_is_noticed_and_cancelled(capsys):
    points, tiling = torch.tensor([[0.5, 0, 0.5], [0.5, 0.5, 0.5]]).double(), given_tiling(4)
    right = phonons_of(SALT, tiling, BONDS).frequencies(points)
    assert not capsys.readouterr().err.count("symmetry")
    pulled = phonons_of(SALT, tiling, Pulled(BONDS.k, BONDS.near, BONDS.far))
    assert "break the crystal's symmetry" in capsys.readouterr().err
    torch.testing.assert_close(pulled.frequencies(points), right, atol=0.01, rtol=0)


class Noisy(Springs):
    def calculate(self, atoms, *_):
        super().calculate(atoms)
        seed = int(geometry_id(atoms), 16)
        self.results["forces"] += np.random.default_rng(seed).normal(0, 0.05, (len(atoms), 3))


def test_forces_that_no_displacement_cancels_are_refused():
    with pytest.raises(KoopnetError, match="the forces scatter by"):
        phonons_of(SALT, given_tiling(4), Noisy(BONDS.k, BONDS.near, BONDS.far))


class Rigid(Springs):
    """Each atom is tied to every other one, however far."""

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        moves = (atoms.positions + 0.7) % 2.8 - 0.7
        self.results["forces"] += 15 * (moves.sum(0) - len(atoms) * moves)


def test_forces_that_do_not_fall_with_the_distance_are_refused():
    with pytest.raises(KoopnetError, match="pushes distant ones"):
        phonons_of(SALT, given_tiling(3), Rigid(BONDS.k, BONDS.near, BONDS.far))
