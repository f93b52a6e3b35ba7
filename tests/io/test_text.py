"""Every text input gives the same result however it was saved."""

import contextlib
import re

import ase.io
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError
from koopnet.io.grids.manifest import read_manifest
from koopnet.io.koopmans.alpha_files import read_alpha_file
from koopnet.io.text import numbers
from koopnet.io.trajectory import read_trajectory

FRAME = (
    '2\nLattice="4.0 0.0 0.0 0.0 4.0 0.0 0.0 0.0 5.0E+00" Properties=species:S:1:pos:R:3 pbc="T '
    'T T" by=é\nCl 0.0 0.0 0.0\nH 0.0 0.0 1.25E+00\n'
)
XSF = (
    "# é\nCRYSTAL\nPRIMVEC\n2 0 0\n0 2 0\n0 0 2\nPRIMCOORD\n1 1\nCl 0 0 0\n"
    "BEGIN_BLOCK_DATAGRID_3D\nx\nBEGIN_DATAGRID_3D_x\n"
    "2 2 2\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1.0E+00 2 3 4 5 6 7 8\nEND_DATAGRID_3D\n"
    "END_BLOCK_DATAGRID_3D\n"
)


def field(path):
    found = koopnet.read_field(path)
    return found.values.flatten().tolist(), list(found.atoms.symbols)


def frames(path):
    return [
        (list(a.symbols), a.positions[1, 2], a.cell[2, 2], a.pbc.all())
        for a in read_trajectory(path)
    ]


def manifest(path):
    found = read_manifest(path.parent)
    return found.alphas, found.occupied, found.quantity


SAMPLES = {
    "a.cube": (
        "é\nb\n1 0 0 0\n1 1 0 0\n1 0 1 0\n2 0 0 1\n17 0 0 0 0\n1.0E+00 2.5E-01\n",
        field,
        ([1, 0.25], ["Cl"]),
    ),
    "a.xsf": (XSF, field, ([1, 5, 3, 7, 2, 6, 4, 8], ["Cl"])),
    "alphas.txt": (
        "2\n1 6.0E-01 1.0\n2 0.7 1.0\n",
        lambda path: read_alpha_file(path).tolist(),
        [0.6, 0.7],
    ),
    "koopnet.yaml": (
        "# é\nalphas: [6.0E-01, 0.7]\noccupied: [true, false]\nquantity: density\n",
        manifest,
        ([0.6, 0.7], [True, False], "density"),
    ),
    "md@1.xyz": (2 * FRAME, frames, 2 * [(["Cl", "H"], 1.25, 5, True)]),
}
EDITS = {
    "upper": str.upper,
    "lower": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "fortran": lambda text: re.sub(r"(?<=\d)[Ee]([+-])", r"D\1", text),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "no last line end": str.rstrip,
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "latin-1"]


@pytest.mark.parametrize("name", SAMPLES)
@given(
    edits=st.lists(st.sampled_from(list(EDITS)), unique=True),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_files_as_people_save_them(tmp_path, name, edits, encoding, newline):
    text, read, result = SAMPLES[name]
    for edit in edits:
        text = EDITS[edit](text)
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    assert read(tmp_path / name) == result


@pytest.mark.parametrize("name", SAMPLES)
@given(
    position=st.integers(0, 300),
    removed=st.integers(0, 30),
    added=st.text("0123456789.-+eE \n:[x#", max_size=8),
)
def test_garbled_files_give_a_result_or_an_error_that_names_them(
    tmp_path, name, position, removed, added
):
    text, read, _ = SAMPLES[name]
    position %= len(text)
    (tmp_path / name).write_text(text[:position] + added + text[position + removed :])
    message = name
    with contextlib.suppress(koopnet.KoopnetWarning):
        try:
            read(tmp_path / name)
        except KoopnetError as error:
            message = str(error)
    assert name in message


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_as_fortran_prints_them(values):
    words = [re.sub(r"E([+-]\d{3})", r"\1", f"{value: .17E}").replace("E", "D") for value in values]
    assert numbers("".join(words)).tolist() == values


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_users_config_in_any_encoding(cli, tmp_path, encoding):
    (tmp_path / "mine/model").mkdir(parents=True)
    text = "# é\r\n\r\n_target_: koopnet.models.Ridge\r\nRegularization:\t2.5D-1\r\n"
    (tmp_path / "mine/model/soft.yaml").write_bytes(text.encode(encoding))
    shown = cli("train", "--config-dir", "mine", "model=soft", "--cfg", "job").out
    assert yaml.safe_load(shown)["model"]["regularization"] == 0.25


@pytest.mark.parametrize("top", ["", "# 水\n# @package _global_\n", "---\n# @package _global_\n"])
def test_a_users_experiment_applies_wherever_its_header_is(cli, tmp_path, top):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/few.yaml").write_bytes(
        f"{top}data:\n  n_train: 2\n".encode("cp932")
    )
    shown = cli("train", "--config-dir", "mine", "experiment=few", "--cfg", "job").out
    assert yaml.safe_load(shown)["data"]["n_train"] == 2


@pytest.mark.parametrize("name", ["md.traj", "md.extxyz.gz", "POSCAR", "md.pdb", "md.cif"])
def test_other_formats_go_to_ase(tmp_path, name):
    ase.io.write(name, ase.Atoms("HCl", [[0, 0, 0], [0, 0, 1.25]], cell=[4, 4, 5], pbc=True))
    np.testing.assert_allclose(read_trajectory(tmp_path / name)[0].get_distance(0, 1), 1.25)


def test_a_truncated_trajectory_is_named(tmp_path):
    (tmp_path / "md.xyz").write_text(FRAME + FRAME[:-20])
    with pytest.raises(KoopnetError, match=r"md\.xyz"):
        read_trajectory(tmp_path / "md.xyz")
