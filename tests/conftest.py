import json
import os
import re
import shutil
import subprocess
import tarfile
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side

import pytest
import torch
from ase.build import bulk
from hypothesis import HealthCheck, settings
from safetensors.torch import load_file

import koopnet
from koopnet.cli.main import main
from koopnet.runtime.errors import collected_warnings
from koopnet.thermal.phonons.forces import Forces

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _sandbox(tmp_path, monkeypatch):
    monkeypatch.setenv("KOOPNET_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """The folder of the unpacked archives. Tests that change a run take a `copy_of` it."""
    folder = tmp_path_factory.mktemp("runs")
    for path in DATA.glob("*.tar.xz"):
        with tarfile.open(path) as archive:
            archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def two_cores():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def copy_of(runs, tmp_path):
    return lambda name: Path(shutil.copytree(runs / name, tmp_path / Path(name).name))


@pytest.fixture(scope="session")
def expected():
    return lambda name: json.loads((DATA / f"{name}.expected.json").read_text())


@pytest.fixture(scope="session")
def liquid():
    return koopnet.load_dataset("water8")


@pytest.fixture(scope="session")
def molecules():
    return koopnet.load_dataset("h2o-kcp")


@pytest.fixture(scope="session")
def checkpoint(molecules, tmp_path_factory):
    """The default model, trained on the first seven kcp.x molecules."""
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    koopnet.train(molecules.split(7)[0]).save(path)
    return path


@pytest.fixture(scope="session")
def _warm_diamond(tmp_path_factory):
    folder = tmp_path_factory.mktemp("thermal") / "out"
    (forces,) = (DATA / "thermal-1/forces").iterdir()  # which saves computing them
    cells = {"supercell": 2, "static_supercell": 2}
    with pytest.MonkeyPatch.context() as patch, collected_warnings():
        patch.setattr(Forces, "_compute", lambda *_: load_file(forces))
        diamond = bulk("C", a=3.567, cubic=True)
        koopnet.calculate_thermal(diamond, 0, max_pairs=1, output=folder, **cells)
    return folder


@pytest.fixture
def warm_diamond(_warm_diamond, tmp_path):
    """The folder `out`, with one pair of snapshots of 16 atoms at 0 K."""
    return Path(shutil.copytree(_warm_diamond, tmp_path / "out"))


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and checks its exit status."""

    def run(*arguments, fails=False):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        outcome = Outcome(status, *capsys.readouterr())
        assert bool(status) == fails, outcome.err
        assert "Traceback" not in outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def koopmans_python():
    """That of an environment with koopmans 1.2, which `make test` installs."""
    given = os.environ.get("KOOPMANS_PYTHON")
    python = ROOT / (given or ".venv/koopmans/bin/python")
    if not given and not python.exists():
        pytest.skip("koopmans is not installed: use `make test`")
    return python


@pytest.fixture(scope="session")
def pseudos(koopmans_python):
    library = "lib/*/site-packages/koopmans/pseudopotentials/PseudoDojo/0.4/PBE/SR/standard/upf"
    (folder,) = koopmans_python.parents[1].glob(library)
    return folder


@pytest.fixture(scope="session")
def with_pseudos(pseudos):
    """Gives a run of kcw.x back the pseudopotentials that its archive lacks."""

    def restore(run):
        for schema in run.rglob("data-file-schema.xml"):
            for name in re.findall("<pseudo_file>(.*)</", schema.read_text()):
                shutil.copy(pseudos / name, schema.parent)
        return run

    return restore


@pytest.fixture(scope="session")
def koopmans_reads(koopmans_python):
    """What koopmans itself makes of some input files."""

    def read(*paths):
        script = Path(__file__).with_name("koopmans_reader.py")
        command = [koopmans_python, script, *(Path(path).absolute() for path in paths)]
        answers = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert not [answer for answer in answers if "error" in answer]
        return answers

    return read
