"""Structure files give the right crystal, or an error that names the cause."""

import json
import math
import struct
import warnings
from pathlib import Path

import ase.io
import gemmi
import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.formula import Formula
from ase.spacegroup import crystal
from conftest import DATA
from hypothesis import given
from hypothesis import strategies as st

from koopnet import KoopnetError, KoopnetWarning, read_trajectory
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.plausibility import check_lengths
from koopnet.engine.system.symmetry import call_spglib
from koopnet.numerics.units import BOHR

FILES = DATA / "structures"
EXPECTED = json.loads((FILES / "expected.json").read_text())


def read(name, text, **options):
    Path(name).write_text(text)
    (atoms,) = read_trajectory(name, **options)
    return atoms


def edited(name, *pairs):
    text = (FILES / name).read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return read(name, text)


def group_of(atoms):
    return call_spglib(spglib.get_symmetry_dataset, atoms, symprec=1e-3).number


def summary(atoms):
    return atoms.get_chemical_formula(empirical=True), group_of(atoms), len(atoms)


def cif(symmetry, sites, cell=(5.431,) * 3 + (90,) * 3, more=""):
    tags = [f"length_{x}" for x in "abc"] + [f"angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = ["data_x", *(f"_cell_{tag} {x}" for tag, x in zip(tags, cell, strict=True))]
    columns = "label", "fract_x", "fract_y", "fract_z"
    lines += [symmetry, more, "loop_", *(f"_atom_site_{c}" for c in columns), *sites.split(";")]
    return read("x.cif", "\n".join(lines) + "\n")


def named(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


def pwx(system, positions="alat\nSi 0 0 0", cards="", species="Si 28 Si.upf"):
    text = f"&control\n outdir='./a/b'\n/\n&system {system}\n/\nATOMIC_SPECIES\n{species}\n"
    return read("pw.in", f"{text}ATOMIC_POSITIONS {positions}\n{cards}\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", EXPECTED)
def test_each_kind_of_file(name, encoding):
    entry = EXPECTED[name]
    Path(name).write_text((FILES / name).read_text(), encoding, newline="\r\n")

    def primitive():
        check_lengths(images := read_trajectory(name))
        return prepare_crystal(images[0], EngineSettings()).atoms

    if "error_contains" in entry:
        with pytest.raises(KoopnetError, match="|".join(entry["error_contains"])):
            primitive()
        return
    atoms = primitive()
    formula = Formula(entry["formula"]).format("hill")
    assert summary(atoms) == (formula, entry["space_group"], entry["atoms_in_primitive_cell"])
    assert atoms.get_volume() / len(atoms) == pytest.approx(entry["volume_per_atom"], abs=1e-3)


@pytest.mark.parametrize("index", range(0, 530, 7))
@pytest.mark.parametrize("tag", ["name", "hall", "full"])
def test_any_setting_by_its_name_alone(index, tag):
    """spglib's operations are independent of gemmi's."""
    with warnings.catch_warnings(action="ignore"):
        kind = spglib.get_spacegroup_type(index + 1)
        operations = spglib.get_symmetry_from_database(index + 1)
    rotations, site = operations["rotations"], np.array([0.0713, 0.1931, 0.3377])
    metric = np.array([[900, 60, 110], [60, 1100, 170], [110, 170, 1400]])
    cell = ase.cell.Cell(np.linalg.cholesky((rotations.mT @ metric @ rotations).mean(0)))
    setting = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(kind.hall_symbol))
    symmetry = {
        "name": named(setting.xhm()),
        "hall": f"_space_group_name_Hall\n;{kind.hall_symbol}\n;",
        "full": named(kind.international_full + f" :{setting.ext}" * (setting.ext != "\0")),
    }[tag]
    if tag == "full" and "e" in kind.international_full:
        symmetry = named(setting.xhm())  # with the double glide, several settings share a symbol
    atoms = cif(symmetry, "He1 {} {} {}".format(*site), cell.cellpar())
    offsets = atoms.get_scaled_positions()[:, None] - rotations @ site - operations["translations"]
    assert len(atoms) == len(rotations)
    assert np.abs(offsets - offsets.round()).max(2).min(0).max() < 1e-6


@pytest.mark.parametrize(
    ("symmetry", "site"),
    [
        (named("F d 3 m"), "0 0 0"),
        (named("Fd-3m"), "1/8 1/8 1/8"),
        (named("F d -3 m Z"), "0.125 .125 0.125(0)"),
        (named("F 41/d -3 2/m S"), "0 0 0"),
        (named("Fd-3m (origin choice 2)"), "0.875 0.875 0.875"),
        ("_space_group.IT_number 227", "0 0 0"),
        ("_SYMMETRY_SPACE_GROUP_NAME_H-M F d -3 m", "0 0 0"),
    ],
)
@pytest.mark.parametrize("label", ["Si1", "SI", "si"])
def test_silicon_however_it_is_written(symmetry, site, label):
    assert summary(cif(symmetry, f"{label} {site}")) == ("Si", 227, 8)


def test_an_origin_that_is_not_given_follows_from_the_sites():
    first = "Mg 0 0 0;Al .625 .625 .625;O .3874 .3874 .3874"
    second = "Mg .125 .125 .125;Al .5 .5 .5;O .2624 .2624 .2624"
    for sites in (first, second):
        spinel = cif(named("F d -3 m"), sites, (8.08,) * 3 + (90,) * 3)
        assert summary(spinel) == ("Al2MgO4", 227, 56)
    with pytest.raises(KoopnetError, match="several origins"):
        cif(named("P n n n"), "Ar .1 .17 .36", (20, 21, 22, 90, 90, 90))


def test_every_atom_listed_on_other_axes_than_the_groups():
    sites = "In1 0 0 0;In2 .5 .5 0;In3 .5 0 .5;In4 0 .5 .5"
    indium = cif(named("I 4/m m m"), sites, (4.58, 4.58, 4.94, 90, 90, 90))
    assert summary(indium) == ("In", 139, 4)


def test_operations_with_spaces_and_decimals_and_names_with_tags():
    operations = "x, y, z", "+x, 0.5+y, 1/2+Z", "x+.5, y, z+0.50", "1/2+x, y-1/2, z"
    atoms = cif("\n".join(["loop_ _symmetry_equiv_pos_as_xyz", *operations]), "MgM 0 0 0;OA .5 0 0")
    assert summary(atoms) == ("MgO", 225, 8)


def test_the_formula_settles_names_in_capitals():
    sites = "CO1 0 0 0;OA .5 .5 .5"
    atoms = cif(named("Fm-3m"), sites, (4.26,) * 3 + (90,) * 3, "_chemical_formula_sum 'Co O'")
    assert summary(atoms) == ("CoO", 225, 8)


@pytest.mark.parametrize(
    ("symmetry", "sites", "more", "message"),
    [
        (
            named("Fm-3m"),
            "Ca 0 0 0;F .5 .5 .5",
            "_chemical_formula_sum 'Ca F2'",
            "formula is Ca1 F2",
        ),
        (
            named("Fm-3m"),
            "Sr 0 0 0;F .25 .25 .25",
            "_chemical_formula_sum (SrBa)F4",
            "No site has Ba",
        ),
        (named("Fm-3m"), "Sr 0 0 0;Ba .5 .5 0;F .25 .25 .25", "", "Sr and Ba share"),
        (named("Pm-3m"), "Na 0 0 0;Wat .5 .5 .5", "", "hydrogen"),
        (named("Pm-3m"), "Na 0 0 0;M1 .5 .5 .5", "", "'M1' does not tell its element"),
        (named("Fd-3m:1"), "Si .02 .02 .02", "", "overlap.*space group"),
        (named("P 63/m m c"), "Si 0 0 0", "", "does not suit its cell"),
        (named("Q 2"), "Si 0 0 0", "", "'Q 2' is unknown"),
        (named("Fm-3m"), "Si 0 0 0", "_space_group_IT_number 227", "225, not 227"),
        ("loop_ _symmetry_equiv_pos_as_xyz x,y,z -y,x,z", "Si 0 0 0", "", "form no group"),
        ("", "Si 0 0 0", "_cell_volume 40.0", "_cell_volume"),
        ("", "Si 0 0 0;Si .5 ? 0", "", "_atom_site_fract_y is unknown"),
        ("", "Mg 0 0 0;O .5 .5 .5", "_chemical_formula_sum MgO _cell_formula_units_Z 4", "8 atoms"),
        ("", "CA1 0 0 0;HB1 .2 0 0", "", "'CA1' does not tell"),
        ("", "Si 0 0", "", "syntax is broken at line"),
        ('_space_group_magn.name_BNS "Pm\'-3m"', "Mn 0 0 0", "", "magnetic space group"),
    ],
)
def test_a_faulty_cif_is_refused_with_its_cause(symmetry, sites, more, message):
    with pytest.raises(KoopnetError, match=message) as caught:
        cif(symmetry, sites, more=more)
    assert "length_unit" not in str(caught.value)


def test_magnetic_operations_turn_the_moments():
    (fluoride,) = read_trajectory(FILES / "MnF2_magnetic.cif")
    assert summary(fluoride) == ("F2Mn", 65, 6)  # the operations of 136 that keep the moments
    assert fluoride.get_initial_magnetic_moments() == pytest.approx([4.6, -4.6, 0, 0, 0, 0])
    magnetic = """_parent_propagation_vector.kxkykz [0 0 1/2]
        loop_ _space_group_symop_magn_operation.xyz x,y,z,+1 -y,x,z,+1 -x,-y,z,+1 y,-x,z,+1
        loop_ _space_group_symop_magn_centering.xyz x,y,z,+1 x,y,z+1/2,-1
        loop_ _atom_site_moment.label _atom_site_moment.crystalaxis_x Fe1 2.0(1)"""
    atoms = cif(magnetic, "Fe1 .25 0 0", (9, 9, 6, 90, 90, 90))
    outwards = (atoms.get_scaled_positions() + 0.5) % 1 - 0.5
    signs = np.where(outwards[:, 2:] == 0, 1, -1)
    assert atoms.get_initial_magnetic_moments() == pytest.approx(8 * signs * outwards * [1, 1, 0])


# The lattice vectors in bohr, as pw.x 7.5 prints them for the celldm below.
@pytest.mark.parametrize(
    ("ibrav", "group", "vectors"), json.loads((FILES / "ibrav.json").read_text())
)
def test_every_ibrav(ibrav, group, vectors):
    atoms = pwx(f"ibrav={ibrav} nat=1 celldm(1)=10, 1.2, 1.5, 0.2, -0.3, 0.1")
    assert group_of(atoms) == group
    assert atoms.cell.array.ravel() / BOHR == pytest.approx(vectors, abs=1e-4)


@pytest.mark.parametrize(
    "system",
    [
        "ibrav=2, celldm(1)=1.02631D+1, nat=2",
        "IBRAV = +2; CELLDM( 1 ) = 1026.31q-2 ; NAT=2",
        "ibrav=2 ! not 3 / nor 4\n # nor 1\n celldm=10.2631 nat=2 input_dft='a/b!'",
        "ibrav=1 ibrav=2,A=5.431,,nat=\n2 starting_ns_eigenvalue(3,2,1)=0 nosym=.t.",
        "ibrav=2 celldm(1:3)=10.2631, 2*0 nat=2\n&end\n&ions",
    ],
)
def test_namelists_as_fortran_reads_them(system):
    atoms = pwx(system, "{alat}\n si 0 0 0 0 0 0 ! fixed\n\n# the other\nSi 1/4, 0.25d0, 2^(-2)")
    assert summary(atoms) == ("Si", 227, 2)
    assert atoms.get_volume() == pytest.approx(5.431**3 / 4, rel=1e-4)


@pytest.mark.parametrize("moments", ["(2)=-.2", "=0, -.2", "(2)=-.2 starting_magnetization(1)=0"])
def test_pwx_keeps_the_charge_and_the_moments(moments):
    system = f"ibrav=1 A=4 nspin=2 tot_charge=-1 starting_magnetization{moments}"
    species = "Ni1 1 ni_pbe.upf\nNI2 1 Ni.upf\nCO 1 C.pbe.upf"
    atoms = pwx(system, "crystal\nNI2 0 0 0\nNi1 .5 .5 0\nCO 0 .5 .5", species=species)
    assert (list(atoms.symbols), atoms.info["charge"]) == (["Ni", "Ni", "C"], -1)
    assert atoms.get_initial_magnetic_moments() == pytest.approx([-2, 0, 0])


@pytest.mark.parametrize(
    ("system", "site", "expected"),
    [
        ("space_group=227 origin_choice=2 A=5.43", ".125 .125 .125", ("Si", 227, 8)),
        ("space_group=166 A=4.75 cosAB=.54", ".23 .23 .23", ("Si", 166, 2)),
        ("space_group=166 rhombohedral=.false. A=4.75 cosAB=.54", "0 0 .23", ("Si", 166, 6)),
        ("space_group=14 A=6 B=7 C=8 cosAB=.2", ".1 .2 .33", ("Si", 14, 4)),
    ],
)
def test_pwx_with_a_space_group(system, site, expected):
    assert summary(pwx(system, f"crystal_sg\nSi {site}")) == expected


@pytest.mark.parametrize(
    ("system", "positions", "message"),
    [
        ("ibrav=4 A=3", "alat\nSi 0 0 0", r"needs celldm\(3\) or C"),
        ("ibrav=15 A=3", "alat\nSi 0 0 0", "ibrav = 15 is not"),
        ("ibrav=0", "alat\nSi 0 0 0", "needs a CELL_PARAMETERS"),
        ("ibrav=1 A=3 nat=1", "alat\nSi 0 0 0\nSi .5 .5 .5", "nat = 1, but.* 2 atoms"),
        ("ibrav=1 A=3", "alat\nGe 0 0 0", "not in ATOMIC_SPECIES"),
        ("ibrav=1 A=3 celldm(99999999)=1", "alat\nSi 0 0 0", "not valid Fortran"),
        ("space_group=227 A=5.43", "crystal_sg\nSi 8a", "Wyckoff"),
    ],
)
def test_a_faulty_input_of_pwx(system, positions, message):
    with pytest.raises(KoopnetError, match=message):
        pwx(system, positions)


@pytest.mark.parametrize(
    ("system", "unit", "length"),
    [("", "(alat= 2.0)", 2 * BOHR), ("A=2", "cubic", 2), ("", "", BOHR), ("", "{Angstrom}", 1)],
)
def test_the_units_of_cell_parameters(system, unit, length):
    atoms = pwx(system, cards=f"CELL_PARAMETERS {unit}\n3 0 0\n0 3 0\n0 0 3")
    assert atoms.cell.lengths() == pytest.approx([3 * length] * 3)


def test_poscars():
    body = "-40.492\n0 1 1\n1 0 1\n1 1 0\n{}\nSelective\ndirect\n0 0 0 T T T\n.25 .25 .25 F F F\n"
    for title, header in [("", "Ga1 P_h/12ab\n1 1 ! 2 atoms"), ("Ga P", "1 1")]:
        atoms = read("poscar", f"{title}\n{body.format(header)}")
        assert (*summary(atoms), round(atoms.get_volume(), 3)) == ("GaP", 216, 2, 40.492)
    with pytest.warns(KoopnetWarning, match="from its title: Ga, P"):
        read("a.txt", "cubic GaP\n" + body.format("1 1"))
    assert summary(*read_trajectory(FILES / "GaP_vasp4.vasp", elements=["Ga", "P"]))[0] == "GaP"
    with pytest.raises(KoopnetError, match="lists more positions"):
        read("POSCAR", "x\n" + body.format("Ga\n1"))
    with pytest.raises(KoopnetError, match="cut short"):
        read("POSCAR", "x\n" + body.format("Ga P\n1 2"))


def test_abinit_and_aims_keep_charges_and_moments():
    text = """acell *5.128 Angstrom  angdeg 3*55.28  # corundum's cell
        natom 2 ntypat 2 znucl 26 8.0 typat 2 1 xred 3*0  1/2 sqrt(0.25) 5d-1
        spinat 0 0 0  0 0 -4 cellcharge 1 ndtset 2 ecut1 10 ecut2 20"""
    assert not read("run.in", text).get_initial_magnetic_moments().any()
    atoms = read("run.in", text + " nsppol 2")
    assert atoms.cell.cellpar() == pytest.approx([5.128] * 3 + [55.28] * 3)
    assert atoms.cell[0, 1] == pytest.approx(0)
    assert atoms.positions[1, :2] == pytest.approx([0, 0])
    assert (list(atoms.symbols), atoms.info["charge"]) == (["O", "Fe"], 1)
    assert atoms.get_initial_magnetic_moments() == pytest.approx([0, -4])
    for more, message in [
        ("acell2 3*9", "several datasets"),
        ("mixalch .5 .5", "occupancy"),
        ("natrd 1", "natrd"),
    ]:
        with pytest.raises(KoopnetError, match=message):
            read("run.in", f"{text} {more}")
    atoms = edited("ZnSe_geometry.in", " Zn", " Mn\n initial_moment 5\n initial_charge 1")
    assert atoms.get_initial_magnetic_moments() == pytest.approx([5, 0])
    assert atoms.get_initial_charges() == pytest.approx([1, 0])


def test_json_and_yaml_keep_charges_moments_and_units():
    more = '"calculator_parameters": {"tot_charge": 2, "pw": {"system": {"tot_magnetization": 2}}},'
    atoms = edited("GaP_koopmans.json", '"kpoints"', more + '"kpoints"')
    assert (atoms.info["charge"], atoms.info["tot_magnetization"]) == (2, 2)
    atoms = edited("BaO_pymatgen.json", '{}, "label": "O"', '{"magmom": -1}', 'ge": 0.0', 'ge": 1')
    assert (atoms.info["charge"], *atoms.get_initial_magnetic_moments()) == (1, 0, -1)
    with pytest.raises(KoopnetError, match=r"partial occupancy \(0.5\)"):
        edited("BaO_pymatgen.json", '"O", "occu": 1', '"O", "occu": 0.5')
    atoms = edited("KBr_phonopy.yaml", "unit_cell:", "phonopy:\n  calculator: qe\nunit_cell:")
    assert atoms.cell.lengths() == pytest.approx([6.598 * BOHR] * 3)


@pytest.mark.parametrize("name", EXPECTED)
@given(
    position=st.integers(0, 2000),
    removed=st.integers(0, 30),
    added=st.text("0123456789.-+*/d \n,:='\"_&()[]{}xyz", max_size=6),
)
def test_a_garbled_file_gives_atoms_or_an_error_that_names_it(name, position, removed, added):
    text = (FILES / name).read_text()
    position %= len(text)
    Path(name).write_text(text[:position] + added + text[position + removed :])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            assert all(np.isfinite(atoms.positions).all() for atoms in read_trajectory(name))
        except KoopnetError as error:
            assert name in str(error)  # noqa: PT017


def test_a_large_cell_sorted_by_element_has_bonds():
    atoms = bulk("MgO", "rocksalt", 4.2).repeat(9)
    check_lengths([atoms[atoms.numbers.argsort()]])
    with pytest.raises(KoopnetError, match="bohr"):
        check_lengths([bulk("MgO", "rocksalt", 4.2 / BOHR).repeat(9)])


def test_the_column_of_a_name_in_a_pdb_tells_its_element():
    line = "HETATM    1 {} LIG A   1    {:8.3f}   0.000   0.000\n"
    names = [" OG ", " CA ", "CA  ", " HO ", " C1 "]
    atoms = read("a.pdb", "".join(line.format(name, 2 * i) for i, name in enumerate(names)))
    assert list(atoms.symbols) == ["O", "C", "Ca", "H", "C"]


@pytest.mark.parametrize("real", ["f", "d"])
def test_a_trr_whose_frames_do_not_all_have_positions(real):
    def frame(step, has_positions):
        width, values = struct.calcsize(real), [0, 0, *np.eye(3).ravel()]
        sizes = [0, 0, 9 * width, 0, 0, 0, 0, 3 * width * has_positions, 3 * width, 0]
        values += [0.1 * step, 0, 0] * has_positions + [9, 9, 9]
        layout = f">3i12s13i{len(values)}{real}"
        return struct.pack(layout, 1993, 13, 12, b"GMX_trn_file", *sizes, 1, step, 0, *values)

    Path("md.trr").write_bytes(b"".join(frame(step, step % 2) for step in range(5)))
    images = read_trajectory("md.trr", elements=["Ar"])
    assert [atoms.positions[0, 0] for atoms in images] == pytest.approx([1, 3])
    assert images[0].cell.lengths() == pytest.approx([10] * 3)


@pytest.mark.parametrize("seed", range(3))
def test_the_band_path_follows_the_space_group(seed):
    """Whatever the cell, each named point keeps its distance from Γ."""

    def path_of(atoms):
        primitive = prepare_crystal(atoms, EngineSettings()).atoms
        path, metric = BandPath.of(primitive), primitive.cell.reciprocal().array
        return path.lattice, {n: np.linalg.norm(k.numpy() @ metric) for n, k in path.points.items()}

    random, (oxide,) = np.random.default_rng(seed), read_trajectory(FILES / "Ga2O3_beta.cif")
    other = make_supercell(oxide, np.triu(random.integers(-1, 2, (3, 3)), 1) + np.eye(3))
    other.rotate(random.uniform(0, 90), random.normal(size=3), rotate_cell=True)
    lattice, distances = path_of(other)
    assert lattice == "mC"
    assert distances == pytest.approx(path_of(oxide)[1])
    assert distances["A"] == pytest.approx(0.5 / 5.798 / math.sin(math.radians(103.83)))
    # Its cell is a cube, but its atoms have only a fourfold axis.
    polar = crystal("MgO", [(0, 0, 0), (0.5, 0.5, 0.4)], spacegroup=99, cellpar=[3, 3, 3])
    assert path_of(polar)[0] == "tP"


def test_spglib_may_raise_its_errors(monkeypatch):
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", "0")
    with pytest.raises(KoopnetError, match="no space group"):
        group_of(Atoms("H2", cell=[3, 3, 3], pbc=True))
