import json
from pathlib import Path

import ase.io
import pandas as pd
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from cases import SOLIDS

import koopnet
from koopnet import KoopnetError
from koopnet.core.material import Material, small_cell_warnings
from koopnet.engine.calculation import Calculation

BANDS = ["bands", "structure=LiH.cif", "supercell=2", "output=out"]


def test_the_command_writes_resumes_and_feeds_the_others(cli, monkeypatch):
    ase.io.write("LiH.cif", bulk("LiH", "rocksalt", 4.08, cubic=True))
    run, done = Calculation.label, []

    def interrupted(self, label):
        if label != [0]:
            raise KeyboardInterrupt
        return run(self, label)

    def watched(self, label):
        done.extend(label)
        return run(self, label)

    monkeypatch.setattr(Calculation, "label", interrupted)
    cli(*BANDS, fails=True)
    with pytest.raises(KoopnetError, match="unfinished"):
        koopnet.read("out")
    monkeypatch.setattr(Calculation, "label", watched)
    outcome = cli(*BANDS)
    assert done == [1, 2]
    assert "2 × 2 × 2 (16 atoms), as given" in outcome.out
    assert "needs 10 Å to settle" in outcome.err
    assert "needs 10 Å to settle" in Path("out/report.html").read_text()

    summary, table = json.loads(Path("out/summary.json").read_text()), pd.read_csv("out/bands.csv")
    assert summary["gap_eV"]["mean"] == pytest.approx(table.ki_eV[~table.occupied].min(), abs=1e-3)
    assert summary["edges"]["cbm"]["at"] == "X"
    assert "gap is {mean:.1f} ± {method_error:.1f} eV".format(**summary["gap_eV"]) in outcome.out
    assert summary["edges"]["vbm"]["character"]["H s"] > 0.7  # the hydride ion
    assert "supercell=[2, 2, 2], not [3, 3, 3]" in cli(*BANDS, "supercell=3", fails=True).err

    cli("train", "data.path=out", "output=model")
    cli("predict", "data.path=out", "checkpoint=model", "keep_labels=true", "output=again")
    again = pd.read_csv("again/snapshots.csv")  # X is one of the supercell's k-points
    assert again.gap_eV[0] == pytest.approx(summary["gap_eV"]["mean"], abs=0.02)
    assert again.dft_gap_eV[0] == pytest.approx(summary["gap_eV"]["dft"], abs=0.002)


def test_run_says_when_its_cell_is_too_small(cli):
    ase.io.write("He.xyz", Atoms("He2", [(0, 0, 0), (2, 2, 2)], cell=[4, 4, 4], pbc=True))
    outcome = cli("run", "trajectory=He.xyz", "descriptor=uncoupled", "output=out")
    for text in (
        outcome.err,
        *(Path("out", f).read_text() for f in ("report.html", "summary.json")),
    ):
        assert "the cell is 4.0 Å across" in text
    water = koopnet.read("water8")[0].atoms
    cells = [water, water.repeat((2, 2, 1)), water.repeat(2), molecule("H2O")]
    assert [len(small_cell_warnings([Material.of(atoms)])) for atoms in cells] == [1, 1, 0, 0]


def test_a_run_keeps_the_files_charge_and_reports_the_dielectric_constant(cli):
    Path("ion.xyz").write_text("1\ncharge=-1\nH 0 0 0\n")
    cli("run", "trajectory=ion.xyz", "output=ion", "descriptor=uncoupled")
    assert koopnet.read("ion")[0].atoms.info["charge"] == -1
    Path("ion.xyz").write_text("1\ncharge=-1 multiplicity=2\nH 0 0 0\n")
    assert "1 electrons unpaired" in cli("run", "trajectory=ion.xyz", fails=True).err

    ase.io.write("argon.xyz", SOLIDS["Ar"])
    run = ["run", "trajectory=argon.xyz", "descriptor=uncoupled"]
    cli(*run, "output=computed")
    assert "computed for each snapshot" in Path("computed/report.html").read_text()
    summary = json.loads(Path("computed/summary.json").read_text())["eps_inf"]
    assert summary["mean"] == koopnet.read("computed")[0].response.eps_inf
    assert "ε∞ = 1.7, as given" in cli(*run, "engine.eps_inf=1.7").out
