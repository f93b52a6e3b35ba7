import json
import shutil
from pathlib import Path

import ase.io
import h5py
import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from conftest import DATA
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from koopnet.thermal.snapshots import SnapshotSolver

CUBE = "supercell=[[-1,1,1],[1,-1,1],[1,1,-1]]"
STORED = ["thermal", "structure=C.cif", "static_supercell=2", "output=out"]
DIAMOND = bulk("C", a=3.567, cubic=True)


@pytest.fixture(autouse=True)
def _stored(warm_diamond):
    ase.io.write("C.cif", DIAMOND)


@pytest.fixture
def computed(monkeypatch):
    """The geometries that the engine is given."""
    found, calculation = [], SnapshotSolver.calculation
    monkeypatch.setattr(
        SnapshotSolver, "calculation", lambda s, a: found.append(a) or calculation(s, a)
    )
    return found


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_stored_calculation_opens_and_takes_another_temperature(cli, computed):
    before = summary(DATA / "thermal-1")
    outcome = cli(*STORED, "supercell=2", "max_pairs=1", "temperatures=[0,900]")
    assert len(computed) == 2
    (cold, hot), static = summary()["temperatures"], summary()["static_gap_eV"]
    assert cold["dft_shift_eV"] == pytest.approx(
        before["temperatures"][0]["dft_shift_eV"], abs=1e-3
    )
    assert hot["shift_eV"] < cold["shift_eV"] < cold["dft_shift_eV"] < -0.1
    assert cold["gap_eV"] == pytest.approx(static + cold["shift_eV"])
    assert "The zero-point shift is" in outcome.out
    assert "only 16 atoms" in outcome.err
    assert any("only 16 atoms" in warning for warning in summary()["warnings"])
    with h5py.File("out/spectral_function.h5") as file:
        assert file["kelvin"][:].tolist() == [0, 900]
        sums = np.trapezoid(file["spectral_function"][:], file["energies_eV"][:])
    np.testing.assert_allclose(sums, 8, atol=0.1)
    log = EventAccumulator("out/tensorboard").Reload()
    assert [event.step for event in log.Scalars("thermal/gap_eV")] == [0, 900]
    assert {"gap", "phonons", "spectral_function_900K"} < {*log.Tags()["images"]}
    assert pd.read_csv("out/snapshots.csv").kelvin.tolist() == [0, 0, 900, 900]

    shutil.copy("out/phonopy_params.yaml", "mine.yaml")
    cli(*STORED, "supercell=2", "max_pairs=1", "temperatures=0", "phonons=mine.yaml")
    assert summary()["temperatures"][0]["dft_shift_eV"] == pytest.approx(
        cold["dft_shift_eV"], abs=0.01
    )
    assert "was run with" in cli(*STORED, "engine.functional=lda", fails=True).err


def test_a_calculator_gives_the_phonons(cli):
    """Two springs that differ by a factor of 4 in stiffness, and a third that is unstable."""
    target = "+calculator._target_=cases.springs_from", "+calculator.file=model"
    options, highest = (*STORED, CUBE, "temperatures=0", "max_pairs=1", *target), []
    for stiffness in (10, 40):
        Path("model").write_text(str(stiffness))  # so that the settings stay the same
        cli(*options)
        highest.append(summary()["highest_phonon_THz"])
    assert highest[1] == pytest.approx(2 * highest[0], rel=1e-3)
    Path("model").write_text("-10")
    assert "Give a trajectory" in cli(*options, fails=True).err
    assert not Path("out/summary.json").exists()


def test_a_supercell_that_cannot_fit_is_refused_in_a_stored_output_too(cli):
    assert "would need about" in cli(*STORED, "supercell=16", fails=True).err


def test_pairs_are_added_up_to_their_limit(cli):
    outcome = cli(*STORED, CUBE, "temperatures=0", "tolerance_meV=0.5", "max_pairs=3")
    assert summary()["temperatures"][0]["snapshots"] == 6
    assert "tolerance_meV=0.5 is not reached" in outcome.err


def test_each_temperature_takes_its_own_trajectory(cli, computed):
    for name, size in (("cold.xyz", 0.02), ("hot frames.xyz", 0.05)):
        frames = [DIAMOND.copy() for _ in range(5)]
        for seed, frame in enumerate(frames):
            frame.rattle(size, seed)
        ase.io.write(name, frames)
    stale = [Path("out", name) for name in ("phonopy_params.yaml", "figures/phonons.pdf")]
    stale[1].parent.mkdir()
    for path in (*stale, stale[1].with_suffix(".csv")):
        path.touch()
    cli(*STORED, "trajectory=[cold.xyz,hot frames.xyz]", "temperatures=[100,700]", "frames=::3")
    cold, hot = summary()["temperatures"]
    assert len(computed) == 5
    assert not any(map(Path.exists, stale))
    assert abs(hot["shift_eV"]) > 2 * abs(cold["shift_eV"]) > 0
    assert pd.read_csv("out/snapshots.csv").snapshot[3] == "hot frames.xyz, frame 3"


@pytest.mark.slow
def test_workers_give_what_one_process_gives(cli):
    shutil.copytree("out", "spread")
    options = *STORED, CUBE, "temperatures=300", "max_pairs=1"
    cli(*options)
    cli(*options, "cluster=local", "output=spread")
    for one, other in zip(
        summary()["temperatures"], summary("spread")["temperatures"], strict=True
    ):
        assert other == pytest.approx(one, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["temperatures=[0,-5]"], "temperatures=-5 must be a number from 0"),
        (["temperatures=[300,300.0]"], "each once"),
        (["temperatures=room"], "must be a number"),
        (["supercell=[[1,0,0],[2,0,0],[0,0,1]]"], "three independent rows"),
        (["supercell=[[1,0],[2]]"], "three independent rows"),
        (["lattice_constants=[3.567]"], "one entry for each"),
        (["lattice_constants=[3.567,2.52]"], "conventional cell's (3.567"),
        (["trajectory=C.cif", "temperatures=[0,300]"], "one trajectory of its own"),
        (["trajectory=C.cif", "supercell=3"], "of the supercell 3 × 3 × 3"),
        (["trajectory=C.cif", "phonons=C.cif"], "cannot go with trajectory"),
        (["trajectory=Si.xyz"], "Si.xyz, frame 0: Si2 is no supercell"),
        (["frames=::10"], "are for a trajectory"),
        (["phonons=none.yaml"], "none.yaml: no such file"),
        (["calculator=emt"], "not ASE's"),
        (["+calculator._target_=no.Such"], "cannot import calculator._target_"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, options, message):
    ase.io.write("Si.xyz", bulk("Si"))
    assert message in cli("thermal", "structure=C.cif", "output=new", *options, fails=True).err
    assert not Path("new").exists()
