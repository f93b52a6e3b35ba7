import gzip
import re
import shutil

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.geometry import find_mic
from ase.io.cube import read_cube, write_cube
from hypothesis import given
from hypothesis import strategies as st
from oracles import CELLS, gaussians

import koopnet
from koopnet import Field, KoopnetError, KoopnetWarning
from koopnet.io.grids.regrid import onto_cell
from koopnet.numerics.units import BOHR


@pytest.mark.parametrize("kind", ["cube", "xsf"])
def test_wannier90_plots_as_they_are(runs, kind):
    folder = runs / "h2o-wannier90" / kind
    (s,) = koopnet.read(folder)
    centers = ase.io.read(folder / "h2o_centres.xyz").positions[:4]
    assert find_mic(s.centers.numpy() - centers, s.atoms.cell)[1].max() < 0.003
    assert s.total_density.mean() * s.cell.det() == pytest.approx(8, abs=1e-3)
    assert (
        2 * sum(s.orbital_densities) - s.total_density
    ).abs().sum() < 0.04 * s.total_density.sum()


def test_a_folder_of_folders_is_a_trajectory(runs):
    assert [s.name for s in koopnet.read(runs / "h2o-wannier90")] == ["cube", "xsf"]


def test_cube_agrees_with_ase_and_with_xsf(runs):
    cube, xsf = (
        koopnet.read_field(runs / f"h2o-wannier90/{kind}/rho.{kind}") for kind in ("cube", "xsf")
    )
    with (runs / "h2o-wannier90/cube/rho.cube").open() as file:
        reference = read_cube(file)
    np.testing.assert_array_equal(cube.values, reference["data"])
    np.testing.assert_allclose(cube.cell, reference["atoms"].cell, atol=1e-6)
    torch.testing.assert_close(xsf.values, cube.values, rtol=1e-4, atol=0)
    torch.testing.assert_close(xsf.cell, cube.cell, rtol=0, atol=1e-4)


def test_wannier90_xsf_keeps_its_last_plane(runs):
    field = koopnet.read_field(runs / "h2o-wannier90/xsf/h2o_00001.xsf")
    assert field.values.shape == (27, 32, 36)
    np.testing.assert_allclose(field.cell, np.diag([5, 5.6, 6.4]), atol=1e-6)


def cube_text(first="1 0 0 0", counts=(1, 2, 2), atoms="8 8.0 0 0 0\n", body="1 2 3 4"):
    axes = "".join(
        f"{n} {' '.join(map(str, row))}\n" for n, row in zip(counts, np.eye(3), strict=True)
    )
    return f"comment\n\n{first}\n{axes}{atoms}{body}\n"


@pytest.mark.parametrize(
    ("changes", "index", "values"),
    [
        ({"first": "0 0 0 0", "atoms": ""}, None, [1, 2, 3, 4]),
        ({"first": "-1 0 0 0", "body": "1 7\n1 2 3 4"}, None, [1, 2, 3, 4]),
        ({"first": "-1 0 0 0", "body": "2 7 8\n1 5 2 6 3 7 4 8"}, 1, [5, 6, 7, 8]),
        ({"first": "1 0 0 0 2", "body": "1 5 2 6\n3 7 4 8"}, 0, [1, 2, 3, 4]),
        (
            {"body": "0.33004-101 1.5D-03\n-1.0E+00-2.5E-01"},
            None,
            [0.33004e-101, 1.5e-3, -1, -0.25],
        ),
        ({"body": "-0.1-101-0.2+100 1.5-100.25"}, None, [-0.1e-101, -0.2e100, 1.5, -100.25]),
    ],
)
def test_forms_of_cube(tmp_path, changes, index, values):
    (tmp_path / "a.cube").write_text(cube_text(**changes))
    assert koopnet.read_field("a.cube", index).values.flatten().tolist() == values


@pytest.mark.parametrize(
    ("counts", "unit"), [((1, 2, 2), BOHR), ((-1, -2, -2), 1), ((-1, 2, 2), 1)]
)
def test_cube_units_and_origin(tmp_path, counts, unit):
    (tmp_path / "a.CUBE.gz").write_bytes(gzip.compress(cube_text("1 1 2 3", counts).encode()))
    field = koopnet.read_field("a.CUBE.gz")
    np.testing.assert_allclose(field.cell, unit * np.diag([1, 2, 2]))
    np.testing.assert_allclose(field.origin, unit * np.array([1, 2, 3]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"body": "1 2 3"}, "3 values"),
        ({"body": "1 2 3 4 5"}, "5 values"),
        ({"body": "1 2 NaN 4"}, "not finite"),
        ({"body": "1,5 2 3 4"}, "decimal point"),
        ({"body": "1 2 ****** 4"}, "not a number"),
        ({"counts": (9000, 9000, 9000)}, "limit"),
        ({"counts": (1, -2, 2)}, "ambiguous"),
        ({"first": "99999999 0 0 0"}, "truncated"),
        ({"first": "-1 0 0 0", "body": "2 7 8\n1 5 2 6 3 7 4 8"}, "2 fields"),
    ],
)
def test_bad_cubes(tmp_path, changes, message):
    (tmp_path / "a.cube").write_text(cube_text(**changes))
    with pytest.raises(KoopnetError, match=f"a.cube.*{message}"):
        koopnet.read_field("a.cube")


@given(
    shape=st.tuples(*[st.integers(2, 5)] * 3),
    per_row=st.integers(1, 9),
    kind=st.sampled_from(["cube", "xsf"]),
    exponent=st.sampled_from("EDed"),
)
def test_any_grid_survives_a_round_trip(tmp_path, shape, per_row, kind, exponent):
    values = np.random.default_rng(per_row).normal(size=shape)
    words = [
        f"{v:.16E}".replace("E", exponent) for v in values.flatten("C" if kind == "cube" else "F")
    ]
    body = "\n".join(" ".join(words[i : i + per_row]) for i in range(0, len(words), per_row))
    header = (
        "atoms\no 0 0 0\nbegin_block_datagrid_3d\nname\ndatagrid_3d_x\n"
        f"{' '.join(map(str, shape))}\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n"
    )
    (tmp_path / "grid").write_text(
        cube_text(counts=shape, body=body)
        if kind == "cube"
        else f"{header}{body}\nend_datagrid_3d\n"
    )
    field = koopnet.read_field("grid")
    np.testing.assert_array_equal(field.values, values)
    assert list(field.atoms.symbols) == ["O"]


@pytest.mark.parametrize(
    ("box", "shape", "origin", "tolerance"),
    [
        ([2, 2, 1], (48, 48, 24), [-1, -1, 0], 1e-5),  # a supercell
        (
            [0.75, 0.75, 0.75],
            (18, 18, 18),
            [1.125, -0.875, 0.125],
            1e-3,
        ),  # cropped, outside the cell
        ([1, 1, 1], (30, 27, 20), [0.013, 0.02, -0.03], 1e-3),  # another grid, between the points
        (
            [0.83, 0.91, 0.87],
            (29, 31, 30),
            [0.07, 0.05, 0.06],
            3e-3,
        ),  # voxels that do not divide the cell
    ],
)
def test_fields_are_brought_onto_the_cell(box, shape, origin, tolerance):
    cell = CELLS["hexagonal"]
    own, corner = np.array(box)[:, None] * cell, origin @ cell
    points = np.stack(np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij"), -1) @ own
    middle = np.round(np.array(box) / 2, 1) @ cell
    values = (
        np.exp(-((points - middle) ** 2).sum(-1) / (2 * 0.42**2)) / (2 * np.pi * 0.42**2) ** 1.5
    )
    field = Field(torch.tensor(values), torch.tensor(own), torch.tensor(corner), Atoms())
    reference = gaussians(cell, (24, 24, 24), [corner + middle], [0.42])
    assert (
        onto_cell(field, torch.tensor(cell), (24, 24, 24)) - reference
    ).abs().max() < tolerance * reference.max()


MANIFEST = """\
orbitals: [h2o_00001.cube, h2o_00002.cube, h2o_00003.cube, h2o_00004.cube]
alphas: [0.7, 6.4D-1, 0.69, 0.65]
source: wannier90/PBE
hamiltonian:
  - dft: h2o_hr.dat
    correction: [-8, -8, -8, -8]
"""


def test_a_manifest_gives_labels_and_a_hamiltonian(copy_of, runs):
    (folder := copy_of("h2o-wannier90/cube")).joinpath("koopnet.yaml").write_text(MANIFEST)
    (s,), (kcp,) = koopnet.read(folder), koopnet.read(runs / "h2o-orthorhombic")
    assert s.alphas.tolist() == [0.7, 0.64, 0.69, 0.65]
    levels, reference = (
        s.hamiltonian.eigenvalues(torch.zeros(4)),
        kcp.hamiltonian.eigenvalues(torch.zeros(6))[:4],
    )
    torch.testing.assert_close(levels.diff(), reference.diff(), rtol=0, atol=0.02)
    torch.testing.assert_close(s.hamiltonian.eigenvalues(torch.ones(4)), levels - 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alpha: [1]", "Did you mean 'alphas'"),
        ("alphas: [0.5, 0.5]", "2 screening parameters for 4 orbitals"),
        ("alphas: [0,5, 0,6, 0,6, 0,7]", "8 screening parameters"),
        ("alphas: [1]\nAlphas: [1]", "twice"),
        ("occupied: [maybe]", "occupied=maybe"),
        ("total_density: gone.cube", "gone.cube: no such file"),
        ("total_density: h2o_00001.cube\norbitals: [rho.cube]", "ambiguous"),
        ("quantity: density", "does not integrate to 1"),
        ("a: &x [1, *x]", "aliases"),
        ("alphas: [1", "not valid YAML"),
    ],
)
def test_bad_manifests(copy_of, text, message):
    (folder := copy_of("h2o-wannier90/cube")).joinpath("koopnet.yaml").write_text(text)
    with pytest.raises(KoopnetError, match=message):
        list(koopnet.read(folder)[0].orbital_densities)


@pytest.mark.parametrize("lost", [2, 4, 9, 40])
def test_a_cube_cut_within_its_last_line(runs, tmp_path, lost):
    (tmp_path / "a.cube").write_bytes((runs / "h2o-wannier90/cube/rho.cube").read_bytes()[:-lost])
    with pytest.raises(KoopnetError, match=r"truncated|header announces"):
        koopnet.read_field("a.cube")


def test_a_missing_plot_is_noticed(copy_of):
    folder = copy_of("h2o-wannier90/xsf")
    (folder / "h2o_00004.xsf").unlink()
    with pytest.warns(KoopnetWarning, match="8 electrons, and the occupied orbitals 6"):
        koopnet.read(folder)
    (folder / "h2o_00002.xsf").unlink()
    with pytest.raises(KoopnetError, match=re.escape("[1, 3]")):
        koopnet.read(folder)


@pytest.mark.parametrize("scale", [1, BOHR**3])
def test_densities_from_another_code_in_either_unit(runs, tmp_path, scale):
    (s,) = koopnet.read(runs / "h2o-orthorhombic")
    (tmp_path / "plots").mkdir()
    for name, grid in {
        "rho": s.total_density,
        **{f"n{i}": n for i, n in enumerate(s.orbital_densities)},
    }.items():
        with (tmp_path / f"plots/{name}.cube").open("w") as file:
            write_cube(file, s.atoms, scale * grid.numpy())
    (tmp_path / "plots/koopnet.yaml").write_text(
        "total_density: rho.cube\noccupied: [1, 1, 1, 1, 0, 0]"
    )
    (again,) = koopnet.read("plots")
    torch.testing.assert_close(again.total_density, s.total_density, rtol=1e-5, atol=1e-9)
    torch.testing.assert_close(
        again.orbital_densities[5], s.orbital_densities[5], rtol=1e-4, atol=1e-9
    )


def test_alpha_is_evaluated_without_a_hamiltonian(copy_of, cli, tmp_path):
    (folder := copy_of("h2o-wannier90/xsf")).joinpath("koopnet.yaml").write_text(
        "alphas: [0.7, 0.64, null, 0.65]"
    )
    cli("train", f"data.path={shutil.copytree(folder, 'other')}", "model=average", "output=model")
    outcome = cli("evaluate", "checkpoint=model", f"data.path={folder}", "output=scores")
    assert "0.0244 in α" in outcome.out
    assert "training snapshots, so these errors are too low" in outcome.err
    cli("predict", "checkpoint=model", f"data.path={folder}", "output=predicted")
    assert sorted(path.name for path in tmp_path.glob("predicted/*.csv")) == [
        "alphas.csv",
        "snapshots.csv",
    ]
