import itertools

import numpy as np
import pytest
import torch
from ase.build import bulk, make_supercell
from ase.geometry import cell_to_cellpar
from ase.spacegroup import crystal
from conftest import DATA
from scipy.spatial.transform import Rotation

from koopnet import KoopnetError, read_trajectory
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.supercell import given_tiling
from koopnet.thermal.expansion import stretch
from koopnet.thermal.sites import match, site_masses

CRYSTALS = {
    "zincblende": bulk("SiC", "zincblende", 4.36),
    "wurtzite": bulk("AlN", "wurtzite", 3.11, c=4.98),
    "perovskite": crystal(
        "CsSnI", [(0, 0, 0), (0.5,) * 3, (0.5, 0.5, 0)], None, 221, cellpar=[6.2] * 3
    ),
    "rutile": crystal("SiO", [(0, 0, 0), (0.306, 0.306, 0)], None, 136, cellpar=[4.18, 4.18, 2.67]),
}
MATRICES = [
    np.diag([2, 3, 2]),
    [[-2, 2, 2], [2, -2, 2], [2, 2, -2]],
    [[2, 1, 0], [0, 2, 0], [1, 0, 2]],
]


def prepared(atoms):
    return prepare_crystal(atoms, EngineSettings(), 1)


def disguised(atoms, rng):
    """Turned, mirrored, shifted, wrapped, reordered, and with other lattice vectors."""
    atoms = atoms[rng.permutation(len(atoms))]
    turn = Rotation.random(random_state=rng).as_matrix() * rng.choice([-1, 1])
    atoms.set_cell(atoms.cell.array @ turn, scale_atoms=True)
    atoms.set_cell(np.array([[1, 0, 0], [1, 1, 0], [0, -2, 1]]) @ atoms.cell.array)
    atoms.positions += rng.normal(0, 5, 3)
    atoms.wrap()
    return atoms


@pytest.mark.parametrize("name", CRYSTALS)
@pytest.mark.parametrize("seed", range(3))
def test_any_supercell_finds_its_sites(name, seed):
    rng, system = np.random.default_rng(seed), prepared(CRYSTALS[name])
    atoms = make_supercell(CRYSTALS[name], MATRICES[seed])
    moves = rng.normal(0, 0.12, (len(atoms), 3))
    atoms.positions += (moves := moves - moves.mean(0))
    atoms.set_cell(atoms.cell * 1.02, scale_atoms=True)
    first = match(given := disguised(atoms, rng), system)
    for found in (first, match(disguised(atoms, rng), system, first.tiling)):
        own = found.atoms.positions / 1.02 - first.tiling.of(system.atoms).positions
        sizes = [np.sort(np.linalg.norm(one, axis=1)) for one in (own, moves)]
        np.testing.assert_allclose(*sizes, atol=1e-6)
    distances = [
        one.get_distances(0, range(9), mic=True)
        for one in (first.atoms, given[first.order.numpy()])
    ]
    np.testing.assert_allclose(*distances, atol=1e-6)


def melted():
    atoms = CRYSTALS["zincblende"].repeat(3)
    atoms.rattle(2)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (CRYSTALS["zincblende"].repeat(2)[1:], "no supercell of the structure"),
        (bulk("SiC", "zincblende", 4.36 / 0.529).repeat(2), "same phase, and its unit"),
        (bulk("SiC", "rocksalt", 4.36).repeat(2), "another phase"),
        (melted(), "has melted"),
    ],
)
def test_what_is_not_the_crystal_is_refused(atoms, message):
    with pytest.raises(KoopnetError, match=message):
        match(atoms, prepared(CRYSTALS["zincblende"]))


@pytest.mark.parametrize("matrix", MATRICES)
def test_a_tilings_cells_and_k_points_are_a_fourier_pair(matrix):
    tiling = given_tiling(matrix)
    waves = torch.exp(2j * torch.pi * (tiling.cells @ tiling.k_points.T))
    torch.testing.assert_close(waves.mH @ waves / len(tiling), torch.eye(len(tiling)).to(waves))
    assert tiling.index(tiling.cells - 2 * tiling.matrix[1]).tolist() == list(range(len(tiling)))


def test_lattice_constants_are_those_of_the_conventional_cell():
    cubic, hexagonal = CRYSTALS["zincblende"], CRYSTALS["wurtzite"]
    np.testing.assert_allclose(stretch(cubic, cubic, [4.4]), np.eye(3) * 4.4 / 4.36, atol=1e-9)
    cell = hexagonal.cell @ stretch(hexagonal, hexagonal.repeat(2), [3.12, 3.12, 5.05])
    np.testing.assert_allclose(cell_to_cellpar(cell), [3.12, 3.12, 5.05, 90, 90, 120])


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
@pytest.mark.parametrize("conventional", [False, True])
def test_a_files_own_constants_strain_nothing_in_any_order_of_its_axes(order, conventional):
    own, given = np.array([3.62, 3.567, 3.51])[[*order]], bulk("C", a=1, cubic=conventional)
    given.set_cell(given.cell * own, scale_atoms=True)
    given.rotate(25 * conventional, (1, 2, 3), rotate_cell=True)
    primitive = prepare_crystal(given, EngineSettings(), 1).atoms
    np.testing.assert_allclose(stretch(primitive, given, own), np.eye(3), atol=1e-6)
    first = given.cell[0] if conventional else np.array([own[0], 0, 0])
    wider = first @ stretch(primitive, given, own + np.array([0.02, 0, 0]))
    assert np.linalg.norm(wider) == pytest.approx(own[0] + 0.02)


@pytest.mark.parametrize("name", ["LiD.cif", "LiD.in", "LiD_masses.xyz"])
def test_deuterium_keeps_its_mass(name):
    (given,) = read_trajectory(DATA / "faults" / name)
    crystal = prepare_crystal(given, EngineSettings(), 1)
    masses = dict(zip(crystal.atoms.symbols, site_masses(given, crystal), strict=True))
    assert masses == pytest.approx({"Li": 6.94, "H": 2.014}, abs=0.002)
