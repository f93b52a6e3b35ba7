"""No stored number outlives what made it, and no output mixes two runs."""

from pathlib import Path

import ase.io
from cases import H2

from koopnet.core.snapshot import geometry_id
from koopnet.workflows.output import clear_derived

RUN = ["run", "trajectory=h2.xyz", "engine.spacing=0.3", "descriptor=uncoupled", "output=out"]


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


def test_an_earlier_answer_goes_with_both_spins_and_other_files_stay(tmp_path):
    stale = "snapshot/spin_1/file_alpharef.txt", "snapshot/spin_2/file_alpharef.txt", "bands.csv"
    for name in (*stale, "phonopy_params.yaml"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    clear_derived(tmp_path)
    assert [path.name for path in tmp_path.rglob("*.*")] == ["phonopy_params.yaml"]
