"""Trajectories and grids as other codes write them: the right atoms, cell and unit, or an error."""

import contextlib
import gzip
import json
import shutil
import tracemalloc
import warnings
from pathlib import Path

import ase.io
import mdtraj
import numpy as np
import pandas as pd
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from conftest import DATA, ROOT
from hypothesis import given
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError, KoopnetWarning, read_trajectory
from koopnet.engine.preparation import prepare
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.plausibility import check_lengths, check_lost_cell
from koopnet.io.labels import elements_of
from koopnet.numerics.units import BOHR

FORMS = DATA / "saved-forms"
EXPECTED = json.loads((FORMS / "expected.json").read_text())
GRIDS = [name for name, entry in EXPECTED.items() if entry["reader"] == "koopnet.read"]
OPTIONS = {
    "types.lammpstrj": {"elements": ["O", "H"]},
    "cut.lammpstrj": {"frames": ":-1"},
    "cut.xyz": {"frames": ":-1"},
    "long.xyz": {"frames": "::100"},
}
READABLE = [n for n, e in EXPECTED.items() if n not in GRIDS and ("symbols" in e or n in OPTIONS)]
WATERS = ase.io.read(ROOT / "experiments/geometries/water8.xyz", ":3")
SKEWED = Atoms("OH2", [[0.3, 0.2, 0.1], [1.2, 0.3, 0.1], [0.1, 1.1, 0.2]], pbc=True)
SKEWED.cell = [[4, 0, 0], [-1, 5, 0], [0.5, 1.5, 6]]


def assert_is(frames, entry):
    entry = entry.get("with_mapping", entry)
    assert len(frames) == entry["frames"]
    np.testing.assert_allclose(frames[0].positions[0], entry["first_position"], atol=1e-4)
    for atoms in frames:
        assert (list(atoms.symbols), atoms.pbc.tolist()) == (entry["symbols"], entry["pbc"])
        np.testing.assert_allclose(atoms.cell, entry["cell"], atol=1e-4)


def assert_same(ours, theirs, atol=1e-3):
    assert ours.numbers.tolist() == theirs.numbers.tolist()
    np.testing.assert_allclose(ours.cell, theirs.cell, atol=atol)
    np.testing.assert_allclose(ours.positions, theirs.positions, atol=atol)


@pytest.mark.parametrize("name", READABLE)
@pytest.mark.parametrize(
    ("encoding", "newline"), [(None, None), ("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("gzip", "\n")]
)
def test_saved_forms(name, encoding, newline):
    for path in (FORMS / name).parent.glob("*") if "/" in name else [FORMS / name]:
        data = path.read_bytes()
        if encoding:
            text = path.read_text().replace("\n", newline)
            data = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
        Path(path.name).write_bytes(data)
    assert_is(read_trajectory(Path(name).name, **OPTIONS.get(name, {})), EXPECTED[name])


@pytest.mark.parametrize(
    ("name", "message"),
    {
        "types.lammpstrj": r"types 1, 2, and no elements.*elements=\[O,H\]",
        "partial.cif": "partial occupancy",
        "cut.xyz": "frame 2: it is cut short.*frames=:-1",
        "cut.lammpstrj": "frame 2: it is cut short, with 3 of its 6 atoms",
        "cp/md.pos": r"cp\.x.*topology=",
    }.items(),
)
def test_what_a_file_leaves_open_is_an_error(name, message):
    with pytest.raises(KoopnetError, match=f"{name}.*{message}"):
        read_trajectory(FORMS / name)


def test_cp_x_with_its_elements():
    entry = EXPECTED["comment-cell.xyz"]
    assert_is(read_trajectory(FORMS / "cp/md.pos", elements=entry["symbols"]), entry)
    assert_is(read_trajectory(FORMS / "cp/md.pos", topology=FORMS / "frames.gro"), entry)


def test_charge_and_spin_reach_the_engine():
    assert prepare(read_trajectory(FORMS / "carbonate.xyz")[0], EngineSettings()).electrons == 24
    assert prepare(read_trajectory(FORMS / "triplet.xyz")[0], EngineSettings()).unpaired == 2


@pytest.mark.parametrize(
    ("comment", "info"),
    {
        "-1 1": {"charge": -1, "multiplicity": 1},
        "Charge: -1, Multiplicity: 3": {"charge": -1, "multiplicity": 3},
        'charge="-1" energy=-3.5': {"charge": -1},
        "the triplet": {"multiplicity": 3},
        "Mulliken charges of step 5": {},
    }.items(),
)
def test_charge_and_spin_in_a_comment(comment, info):
    Path("a.xyz").write_text(f"1\n{comment}\nF 0 0 0\n")
    assert read_trajectory("a.xyz")[0].info == info | {"frame": 0}


@pytest.mark.parametrize("name", GRIDS)
def test_saved_grids(name):
    folder, entry = shutil.copytree(FORMS / name, name), EXPECTED[name]
    if name == "angstrom-cube":
        with pytest.raises(KoopnetError, match="length_unit"):
            koopnet.read(folder)
        Path(folder, "koopnet.yaml").write_text("length_unit: angstrom")
    (s,) = koopnet.read(folder)
    assert_is([s.atoms], entry)
    assert list(s.total_density.shape) == entry["grid"]
    assert s.total_density.mean() * s.atoms.get_volume() == pytest.approx(2, abs=1e-3)
    np.testing.assert_allclose(s.centers[0], entry["orbital_centre"], atol=0.01)
    np.testing.assert_allclose(2 * s.orbital_densities[0], s.total_density, atol=1e-3)


@pytest.mark.parametrize("name", ["md.gro", "md.pdb", "XDATCAR", "md.extxyz", "md.traj", "POSCAR"])
def test_a_skewed_cell_as_ase_writes_it(name):
    ase.io.write(name, SKEWED)
    assert_same(read_trajectory(name)[0], SKEWED, atol=0.006)


def test_a_tilted_lammps_box_with_scaled_shuffled_atoms():
    sites = SKEWED.get_scaled_positions(wrap=False)
    kinds = zip(["1 2 15.9994", "2 1 1.008", "3 1 1.008"], sites, strict=True)
    rows = [f"{kind} {x} {y} {z}\n" for kind, (x, y, z) in kinds]
    Path("dump").write_text(
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS xy xz yz pp pp pp\n"
        "-1 4.5 -1\n0 6.5 0.5\n0 6 1.5\nITEM: ATOMS id type mass xs ys zs\n" + "".join(rows[::-1])
    )
    assert_same(read_trajectory("dump")[0], SKEWED)
    assert str(read_trajectory("dump", elements=["F", "S"])[0].symbols) == "SF2"


def test_a_lammps_data_file_without_masses_has_only_types():
    ase.io.write("water.data", SKEWED, format="lammps-data")
    with pytest.raises(KoopnetError, match="numeric types"):
        read_trajectory("water.data")
    assert_same(read_trajectory("water.data", elements=["H", "O"])[0], SKEWED)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("CELL(H): {h} positions{{angstrom}} cell{{angstrom}}", 1),
        ("CELL(abcABC): {abc}", BOHR),
        ("CELL(GENH): {rows} x_centroid{{nanometer}}", 10),
    ],
)
def test_i_pi_headers(header, unit):
    cell = SKEWED.cell.array / unit
    lists = {"h": cell.T, "rows": cell, "abc": ase.cell.Cell(cell).cellpar()}
    comment = header.format(**{key: " ".join(map(str, v.ravel())) for key, v in lists.items()})
    ase.io.write("a.xyz", Atoms("OH2", SKEWED.positions / unit), format="xyz", comment=comment)
    assert_same(read_trajectory("a.xyz")[0], SKEWED)


def test_cells_are_matched_by_step_and_may_change():
    Path("md-pos-1.xyz").write_text(
        "".join(f"1\n i = {i}, time = 0\nHe 0 0 0\n" for i in (0, 2, 4))
    )
    rows = [f"{i} 0.5 {4 + i} 0 0 0 4 0 0 0 4 64\n" for i in range(5)]
    Path("md-1.cell").write_text("# Step\n" + "".join(rows))
    assert [a.cell[0, 0] for a in read_trajectory("md-pos-1.xyz", "1:")] == [6, 8]
    Path("own.txt").write_text("3 3 3\n5 5 5 90 90 120\n7 7 7\n")
    assert [a.cell[0, 0] for a in read_trajectory("md-pos-1.xyz", cells="own.txt")] == [3, 5, 7]
    Path("md-1.cell").write_text("".join(rows[:3]))
    with pytest.raises(KoopnetError, match=r"md-1\.cell: has no cell for frame 2"):
        read_trajectory("md-pos-1.xyz")


@pytest.mark.parametrize(
    ("labels", "residues", "symbols"),
    [
        ("CA HG NA cl", None, "Ca Hg Na Cl"),
        ("OW HW1 D 8 Si2 MW", None, "O H D O Si X"),
        ("N CA HG 1HB CA", "SER SER SER SER CA", "N C H H Ca"),
        ("SOD CLA CL1 C1", "SOD CLA DCM DCM", "Na Cl Cl C"),
        ("CA HB1", None, "could be C or Ca"),
        ("C1 HO", "ETH ETH", "could be H or Ho"),
        ("Q1", None, "is no element"),
    ],
)
def test_atom_names(labels, residues, symbols):
    places = residues and [(name, name) for name in residues.split()]
    try:
        assert elements_of(labels.split(), places) == symbols.split()
    except KoopnetError as error:
        assert symbols in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("edit", "message"),
    [(("P 1     ", "P 21 21 "), "asymmetric unit"), (("1.00  0.00", "0.50  0.00"), "occupancy")],
)
def test_a_pdb_that_is_not_the_whole_structure(edit, message):
    Path("a.pdb").write_text((FORMS / "models.pdb").read_text().replace(*edit))
    with pytest.raises(KoopnetError, match=message):
        read_trajectory("a.pdb")


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "nc"])
def test_binary_formats_with_a_topology(suffix):
    frames = [Atoms(SKEWED.numbers, SKEWED.positions + i, cell=SKEWED.cell) for i in range(5)]
    ase.io.write("top.pdb", SKEWED)
    whole = mdtraj.Trajectory([a.positions / 10 for a in frames], mdtraj.load_topology("top.pdb"))
    whole.unitcell_vectors = np.array([a.cell.array / 10 for a in frames])
    with warnings.catch_warnings(action="ignore"):  # of its own NetCDF writer
        whole.save(f"md.{suffix}")
    ours = read_trajectory(f"md.{suffix}@1::3", topology="top.pdb")
    for atoms, index in zip(ours, [1, 4], strict=True):
        assert_same(atoms, frames[index], atol=0.01)
    with pytest.raises(KoopnetError, match="topology="):
        read_trajectory(f"md.{suffix}")
    with pytest.raises(KoopnetError, match="3 atoms, and the topology 6"):
        read_trajectory(f"md.{suffix}", topology=FORMS / "frames.gro")


@pytest.mark.parametrize("frames", ["::70", "-3:", "10:20:4", "::-90", 7, "-1", [5, -2], slice(3)])
def test_frames_are_chosen_as_python_would(frames):
    chosen = (
        slice(*(int(x) if x else None for x in frames.split(":"))) if ":" in str(frames) else frames
    )
    numbers = np.arange(200)[int(chosen) if isinstance(chosen, str) else chosen]
    ours = read_trajectory(FORMS / "long.xyz", frames)
    assert [atoms.info["frame"] for atoms in ours] == sorted(np.atleast_1d(numbers))


@pytest.mark.parametrize("frames", ["200", "300:", "a", "::0", [], 1.5, [0, 500]])
def test_frames_that_are_not_there(frames):
    with pytest.raises(KoopnetError, match="frames="):
        read_trajectory(FORMS / "long.xyz", frames)


def test_only_the_chosen_frames_are_held():
    Path("md.xyz").write_text((FORMS / "long.xyz").read_text() * 250)
    read_trajectory("md.xyz", 0)
    tracemalloc.start()
    assert len(read_trajectory("md.xyz", "::2500")) == 20
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("md.xyz").stat().st_size / 10


@pytest.mark.parametrize("name", [*READABLE, "cp/md.pos", "partial.cif"])
@given(
    position=st.integers(0, 2000),
    removed=st.integers(0, 90),
    added=st.text('0123456789.-+eE \n:="ITEM{}', max_size=8),
)
def test_a_garbled_trajectory_gives_frames_or_an_error_that_names_it(
    name, position, removed, added
):
    text, path = (FORMS / name).read_text(), Path(Path(name).name)
    position %= len(text)
    path.write_text(text[:position] + added + text[position + removed :])
    with contextlib.suppress(KoopnetWarning), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert read_trajectory(path, **OPTIONS.get(name, {}))
        except KoopnetError as error:
            assert path.name in str(error)  # noqa: PT017


def scaled(atoms, factor):
    return Atoms(
        atoms.numbers, factor * atoms.positions, cell=factor * atoms.cell.array, pbc=atoms.pbc
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "atoms",
    [WATERS[0], molecule("N2"), molecule("C6H6"), bulk("Si"), bulk("NaCl", "rocksalt", 5.6)],
    ids=Atoms.get_chemical_formula,
)
def test_lengths_in_the_wrong_unit_are_noticed(atoms):
    check_lengths([atoms, scaled(atoms, 1 / BOHR)])
    with pytest.raises(KoopnetError, match="length_unit=bohr"):
        check_lengths([scaled(atoms, 1 / BOHR)])
    with pytest.raises(KoopnetError, match="unit of length"):
        check_lengths([scaled(atoms, 0.1)])


def test_a_liquid_without_its_cell_is_noticed():
    def loose(atoms):
        return Atoms(atoms.numbers, atoms.positions)

    for name in ("C6H6", "isobutane", "H2O"):
        check_lost_cell(molecule(name))
    with pytest.warns(KoopnetWarning, match="no cell"):
        check_lost_cell(loose(bulk("Si", cubic=True)))
    with pytest.raises(KoopnetError, match=r"engine\.cell"):
        check_lost_cell(loose(WATERS[0].repeat(2)))


def test_a_run_says_what_it_read_and_keeps_the_frame_numbers(cli):
    text = (FORMS / "long.xyz").read_text().replace("   H ", "   1 ")
    Path("md.xyz").write_text(text)
    run = ["run", "engine.cell=[3,3,3]", "descriptor=uncoupled", "elements=[H]"]
    out = cli(*run, "trajectory=md.xyz", "frames=::100", "output=out").out
    assert "2 frames of H2 in a cell of 3.000 × 3.000 × 3.000 Å, 0.124 g/cm³" in out
    table = pd.read_csv("out/snapshots.csv")
    assert table.frame.tolist() == [0, 100]
    report = Path("out/report.html").read_text()
    assert all(text in report for text in ("0.124", "DFT gap", f"{table.dft_gap_eV[1]:.3f}"))
    cli(*run, "trajectory=md.xyz@::50", "output=out")
    assert pd.read_csv("out/snapshots.csv").frame.tolist() == [0, 50, 100, 150]
    assert "bohr" in cli(*run, "trajectory=md.xyz@0", "length_unit=bhor", fails=True).err
