"""No stored number outlives what made it, and no output mixes two runs."""

import importlib
import json
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import ase.io
import pandas as pd
import pytest
from ase import Atoms
from conftest import DATA

import koopnet
from koopnet.core.snapshot import geometry_id
from koopnet.engine import revisions
from koopnet.engine.calculation import Calculation
from koopnet.engine.revisions import numerics_of, source_of
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder

ROOT = Path(__file__).parents[1]
H2 = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[4, 4, 4.5])
RUN = ["run", "trajectory=h2.xyz", "engine.spacing=0.3", "descriptor=uncoupled", "output=out"]
PLUGIN = """
import torch
import scaling
from koopnet.descriptors import Descriptor, Feature

class Scaled(Descriptor):
    def __init__(self):
        super().__init__()
        self.features = [Feature("peak", "peak")]

    def bind(self, total_density, cell):
        return lambda batch: scaling.scale(torch.stack([n.max() for n in batch.densities])[:, None])
"""


def python(code):
    return subprocess.run(
        [sys.executable, "-B", "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_an_edit_to_a_helper_of_a_descriptor_empties_the_cache(runs):
    Path("plugin.py").write_text(PLUGIN)
    load = f"koopnet.load_dataset({str(runs / 'h2o-orthorhombic')!r}, plugin.Scaled())"
    values = []
    for factor in (1, 2):
        Path("scaling.py").write_text(f"def scale(values):\n    return {factor} * values\n")
        values.append(float(python(f"import koopnet, plugin; print(float({load}.features[0, 0]))")))
    assert values[1] == pytest.approx(2 * values[0])


def test_so_does_an_edit_to_koopnet_itself():
    shutil.copytree(ROOT / "koopnet", "koopnet", ignore=shutil.ignore_patterns("bundled", "__py*"))
    code = "import koopnet.core.code; print(koopnet.core.code.class_digest(koopnet.PowerSpectrum))"
    before = python(code)
    assert python(code) == before
    with next(Path("koopnet").rglob("smooth_grid.py")).open("a") as file:
        file.write("EDITED = True\n")
    assert python(code) != before


def test_predicted_snapshots_of_two_methods_have_two_fingerprints():
    settings = [
        EngineSettings(spacing=0.3, vacuum=2.5, screening=s) for s in ("response", "gradient")
    ]
    one, other = (Calculation(H2, s).run(label=False).snapshot("H2") for s in settings)
    assert one.fingerprint() != other.fingerprint()


CHANGES = {
    "orbitals": "kohn_sham", "screening": "dscf", "basis": "gth-dzvp", "diffuse": {},
    "projections": {"H": "s"}, "n_empty": 3, "ke_cutoff": 90, "spacing": 0.3, "vacuum": 3,
    "tolerance": 1e-2, "compression": 1e-2, "scf_tolerance": 1e-3, "functional": "lda",
    "basis_size": "large", "revision": 1,
}  # fmt: skip
OF_THE_SYSTEM = {"eps_inf", "periodic", "cell", "charge", "multiplicity"}


def test_every_setting_that_moves_alpha_shows_in_the_method():
    free = {"max_cycles", "memory_gb"}
    assert {field.name for field in fields(EngineSettings)} == {*CHANGES, *OF_THE_SYSTEM, *free}
    settings = [EngineSettings(), *(EngineSettings(**{k: v}) for k, v in CHANGES.items())]
    assert len({(source_of(one), numerics_of(one)) for one in settings}) == len(settings)


def test_open_boundaries_make_another_geometry_and_another_run(cli):
    periodic = H2.copy()
    periodic.pbc = True
    assert geometry_id(periodic) != geometry_id(H2)
    ase.io.write("h2.xyz", periodic)
    cli(*RUN, "engine.periodic=null")
    ase.io.write("h2.xyz", H2)
    assert "periodic=True, not False" in cli(*RUN, fails=True).err


def test_a_crystal_keeps_its_revision_when_there_is_a_newer_one(monkeypatch):
    """The sample states none, as all crystals once did."""
    folder = CrystalFolder(Path(shutil.copytree(DATA / "crystal-2", "crystal")))
    assert (
        json.loads(Path("crystal/crystal.json").read_text())["settings"]["engine.revision"] is None
    )
    monkeypatch.setattr(revisions, "REVISION", 3)
    monkeypatch.setitem(revisions.REVISIONS, 3, revisions.Revision())
    settled = folder.settle(EngineSettings())
    assert (settled.revision, source_of(settled)) == (2, koopnet.read("crystal")[0].source)
    assert source_of(EngineSettings()) != source_of(settled)
    assert "split_eV=1" in koopnet.read("crystal")[0].convention.numerics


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


def test_a_study_computes_its_rows_again_after_a_change_of_the_code(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    study = importlib.import_module("study")
    monkeypatch.setattr(study, "HERE", tmp_path)

    def values(names, value):
        return study.resumable("rows", names, lambda name: {"value": value}).value.tolist()

    assert values(["a"], 1) == [1]
    assert values(["a", "b"], 2) == [1, 2]
    monkeypatch.setattr(study, "CODE", "another")
    assert values(["b"], 3) == [3]
    assert pd.read_csv("results/rows.csv").value.tolist() == [1, 3]
