"""No stored number outlives what made it, and no output mixes two runs."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import pytest
from ase.build import bulk
from cases import H2, HYDRIDE, write_trajectory
from conftest import DATA

import koopnet
from koopnet import KoopnetWarning
from koopnet.core.snapshot import geometry_id
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.storage.known_errors import known_errors
from koopnet.storage.resuming import exclusive
from koopnet.workflows.output import clear_derived

RUN = ["run", "trajectory=h2.xyz", "engine.spacing=0.3", "descriptor=uncoupled", "output=out"]
BANDS = ["bands", "structure=LiH.cif", "supercell=2", "output=out"]
THERMAL = ["thermal", *BANDS[1:], "static_supercell=2", "max_pairs=1", "temperatures=0"]
HOLDER = """
import sys, pathlib
from koopnet.storage.resuming import exclusive
with exclusive(pathlib.Path("out")):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _inputs():
    ase.io.write("LiH.cif", HYDRIDE)
    ase.io.write("h2.xyz", H2)


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_open_boundaries_make_another_geometry_and_another_run(cli):
    periodic = H2.copy()
    periodic.pbc = True
    assert geometry_id(periodic) != geometry_id(H2)
    ase.io.write("h2.xyz", periodic)
    cli(*RUN, "engine.periodic=null")
    ase.io.write("h2.xyz", H2)
    assert "periodic=True, not False" in cli(*RUN, fails=True).err


def test_no_command_goes_on_in_the_output_of_another(cli, runs):
    ase.io.write("h2.xyz", H2)
    cli(*RUN)
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    screen = ["screen", f"data.path={runs / 'h2o-orthorhombic'}", "descriptor=field"]
    for command in (screen, ["bands", "structure=h2.xyz"], ["train"]):
        assert "already exists" in cli(*command, "output=out", fails=True).err
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*.*")}

    cli(*screen, "-m", "tolerance_meV=5,10", "output=sweep")
    assert "command=screen, not run" in cli(*RUN, "-m", "seed=0,1", "output=sweep", fails=True).err


def test_a_resumed_command_that_fails_leaves_no_earlier_answer(cli, runs):
    screen = ["screen", f"data.path={runs / 'h2o-orthorhombic'}", "descriptor=field", "output=out"]
    cli(*screen)
    cli(*screen, "data.n_train=0", fails=True)
    left = {path.name for path in Path("out").rglob("*.*")}
    assert not left & {"summary.json", "report.html", "alphas.csv", "file_alpharef.txt"}


def test_an_earlier_answer_goes_with_both_spins_and_other_files_stay():
    folder = Path("out")
    stale = "snapshot/spin_1/file_alpharef.txt", "snapshot/spin_2/file_alpharef.txt", "bands.csv"
    for name in (*stale, "phonopy_params.yaml"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    clear_derived(folder)
    assert [path.name for path in folder.rglob("*.*")] == ["phonopy_params.yaml"]


def test_a_second_command_is_refused_until_the_first_is_killed(cli):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as first:
        first.stdout.readline()
        Path("link").symlink_to("out")
        for command in (RUN, BANDS, THERMAL, ["train"], [*RUN, "-m", "seed=0,1"]):
            for output in ("output=out", "output=link"):
                assert "in use by another" in cli(*command, output, fails=True).err
        assert not Path("out").exists()
        first.kill()
    cli(*RUN)
    assert not list(Path().glob(".*lock"))


def test_python_takes_the_same_lock():
    with exclusive(Path("out")), pytest.raises(koopnet.KoopnetError, match="in use by another"):
        koopnet.calculate_thermal(HYDRIDE, output="out")


def test_a_stored_result_of_other_atoms_is_not_taken_for_the_request(cli):
    ase.io.write("wide.cif", bulk("LiH", "rocksalt", 4.3))
    cli(*BANDS)
    cli(*BANDS, "structure=wide.cif", "output=wide")
    gap = summary()["gap_eV"]["mean"]
    shutil.copy("wide/bands.safetensors", "out")
    cli(*BANDS)
    assert summary()["gap_eV"]["mean"] == pytest.approx(gap, abs=1e-4)
    shutil.copy("wide/snapshot.safetensors", "out")
    assert "holds another calculation" in cli(*BANDS, fails=True).err

    write_trajectory([0.7, 0.8])
    cli(*(run := [*RUN, "trajectory=md.xyz", "engine.vacuum=2.5", "output=run"]))
    shutil.copy(*sorted(Path("run/snapshots").iterdir()))
    assert "holds another calculation" in cli(*run, fails=True).err


@pytest.mark.parametrize(
    "command",
    [
        [*RUN, "trajectory=md.xyz", "engine.vacuum=2.5", "n_labelled=2"],
        BANDS,
        pytest.param(THERMAL, marks=pytest.mark.slow),
    ],
    ids=lambda command: command[0],
)
def test_a_resumed_result_is_the_fresh_one_whichever_step_is_missing(cli, command):
    def answer():
        return summary().get("gap_eV", {}).get("mean") or summary()["temperatures"][0]["gap_eV"]

    write_trajectory([0.7, 0.75, 0.8])
    cli(*command)
    fresh, steps = answer(), sorted(Path("out").rglob("*.safetensors"))
    shutil.copytree("out", "whole")
    for step in [*steps, *{step.parent for step in steps} - {Path("out")}]:
        shutil.rmtree(step) if step.is_dir() else step.unlink()
        cli(*command)
        assert answer() == pytest.approx(fresh, abs=1e-3), step
        shutil.rmtree("out")
        shutil.copytree("whole", "out")


def test_a_repeated_sweep_retries_its_failed_job(cli):
    sweep = *RUN, "-m", "trajectory=h2.xyz,later.xyz"
    for _ in range(2):
        cli(*sweep, fails=True)
        (failure,) = Path("out").glob("*/failed.txt")
        assert "later.xyz: no such file" in failure.read_text()
    shutil.copy("h2.xyz", "later.xyz")
    cli(*sweep)
    assert not failure.exists()
    assert len(list(Path("out").glob("*/summary.json"))) == 2


def test_only_a_crystal_of_an_earlier_algorithm_has_known_errors():
    with pytest.warns(KoopnetWarning, match="earlier koopnet"):
        koopnet.read(folder := DATA / "crystal-1-wrong-sign")
    wrong, right = (CrystalFolder(path).record() for path in (folder, DATA / "crystal-1"))
    assert wrong.algorithm == right.algorithm == 1
    assert list(known_errors(wrong))
    assert not list(known_errors(right))
    assert not list(known_errors(replace(wrong, algorithm=2)))
