"""`screen` on runs of kcw.x, whose own α are the oracle."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import koopnet
from koopnet.engine.other_codes.estimate import estimate_screening
from koopnet.io.folders import hash_files
from koopnet.io.kcw import inputs
from koopnet.io.kcw.run import run_behind
from koopnet.io.koopmans.alpha_files import read_alpha_file

# What kcw.x 7.5 gives for the two runs whose archives have no screen step.
KCW = {
    "lih": [0.60175, 0.36018, 0.21054, -0.04620],
    "nitrogen": [0.57057, *[0.56749] * 3, 0.46988, 0.52297, *[0.39796] * 3],
}

# The two small runs have few empty functions, and no frozen window.
pytestmark = pytest.mark.filterwarnings("ignore:the empty Wannier functions")


def shell(*command, cwd="."):
    settings = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment = os.environ | settings | {"PARA_PREFIX": ""}
    subprocess.run(command, cwd=cwd, env=environment, check=True, capture_output=True)


def ki_gap(output):
    edges = re.search(r"KI\[2nd\].*\(ev\):(.*)", Path(output).read_text())[1]
    top, bottom = map(float, edges.split())
    return bottom - top


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize("name", ["si", "diamond", "lih", "nitrogen"])
def test_with_the_runs_pseudopotentials_alpha_is_kcws(copy_of, with_pseudos, name):
    (snapshot,) = koopnet.read(with_pseudos(copy_of(f"dfpt/{name}")))
    estimate, own = estimate_screening(snapshot), snapshot.translations.originals
    theirs = torch.tensor(KCW[name]) if name in KCW else snapshot.alphas[own]
    assert ((estimate.alphas()[own] - theirs) * estimate.unscreened[own]).abs().max() < 0.003


def test_a_hamiltonian_that_is_not_the_runs_is_noticed(copy_of, with_pseudos):
    (snapshot,) = koopnet.read(with_pseudos(copy_of("dfpt/diamond")))
    run, carbon = snapshot.plane_waves, snapshot.plane_waves.pseudos["C"]
    other = carbon._replace(couplings=1.05 * carbon.couplings)
    snapshot.plane_waves = replace(run, pseudos={"C": other})
    with pytest.raises(koopnet.KoopnetError, match="give its levels only to"):
        estimate_screening(snapshot)


def test_without_them_the_error_bars_are_wide_and_labels_are_asked_for(cli, runs):
    outcome = cli("screen", f"data.path={runs}/dfpt/si", "data.n_train=0", "output=out")
    assert "engine's own stand in" in outcome.err
    (snapshot,) = koopnet.read(runs / "dfpt/si")
    levels = pd.read_csv("out/eigenvalues.csv")
    misses = abs(levels.eigenvalue_eV - snapshot.hamiltonian.eigenvalues(snapshot.alphas).numpy())
    assert misses.mean() < 0.025
    assert (misses < 2 * levels.eigenvalue_std_eV).all()
    inputs = [path.read_text() for path in Path("out/labels/snapshot-1").iterdir()]
    assert sorted(int(re.search(r"i_orb = (\d)", text)[1]) > 4 for text in inputs) == [False, True]
    assert all("eps_inf = 12.7\n" in text for text in inputs)


def test_two_spins_get_their_files_and_their_bands(cli, copy_of, with_pseudos):
    run = with_pseudos(copy_of("dfpt/nitrogen"))
    cli("screen", f"data.path={run}", "output=out")
    assert summary()["labels_needed"] == 0
    for folder in ("01-koopmans-dfpt", "final/snapshot-1"):
        files = (Path("out", folder, f"spin_{spin}/file_alpharef.txt") for spin in (1, 2))
        np.testing.assert_allclose(
            torch.cat(list(map(read_alpha_file, files))), KCW["nitrogen"], atol=3e-4
        )
    content = json.loads(Path("out/final/snapshot-1/koopmans.json").read_text())["workflow"]
    assert list(map(len, content["alpha_guess"])) == [5, 4]
    assert (content["calculate_alpha"], content["gb_correction"]) == (False, True)

    bands, levels = pd.read_csv("out/bands.csv"), pd.read_csv("out/eigenvalues.csv")
    at_gamma = bands[bands.label == "Γ"]
    assert at_gamma.spin.unique().tolist() == [0, 1]
    # The empty function of spin up is no Bloch band: it misses the conduction band's bottom.
    spanned = at_gamma[at_gamma.occupied | (at_gamma.spin == 1)].ki_eV.to_numpy()
    assert abs(spanned[:, None] - levels.eigenvalue_eV.to_numpy()).min(1).max() < 0.015
    assert 0 < bands.ki_std_eV.min() < bands.ki_std_eV.max() < 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_the_engines_two_spins_stand_in_for_missing_pseudopotentials(copy_of, with_pseudos):
    run, descriptor = copy_of("dfpt/nitrogen"), koopnet.descriptors.EngineResponse()
    without = descriptor.describe(koopnet.read(run)[0])[:, 0]
    (s,) = koopnet.read(with_pseudos(run))
    misses = (without - descriptor.describe(s)[:, 0]).abs()
    assert misses[s.occupied].max() < 0.01
    assert misses.max() < 0.05


def test_a_new_label_of_one_spin_alone_reaches_its_orbital(cli, copy_of, with_pseudos):
    (step,) = with_pseudos(copy_of("dfpt/nitrogen")).glob("*/*wannier_spin_2")
    cli(*(screen := ["screen", "data.path=nitrogen", "output=out"]))
    added = Path(shutil.copytree(step, "out/labels/snapshot-1/spin_2"))
    (output,) = added.glob("*.w2ko")
    (added / "TMP/kcw/sh.txt").unlink()
    result = "uPi(q+G=0) estimation 1.8\nrPi(q+G=0) estimation 1.0\n"
    result += "iwann = 1 relaxed = 0.6 unrelaxed = 1.2 alpha = 0.52297 self Hartree = 0.7\n"
    output.write_text(output.read_text().replace("wann2kcw", "screen") + result)
    cli(*screen)
    labelled = pd.read_csv("out/alphas.csv").dropna(subset="alpha_ab_initio")
    assert labelled[["orbital", "spin", "alpha"]].to_numpy().tolist() == [[11, 1, 0.52297]]


def test_a_dataset_keeps_what_kcws_files_need(cli, copy_of, with_pseudos):
    run = with_pseudos(copy_of("dfpt/diamond"))
    cli("featurize", f"data.path={run}", "descriptor=screen", "output=features")
    cli("screen", "data.path=features", "data.n_train=0", "output=out")
    assert summary()["expected_error_meV"] < 2
    assert len(read_alpha_file(Path("out/diamond/file_alpharef.txt"))) == 4


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("kcw.x"), reason="kcw.x is not on the path")
def test_the_whole_loop_with_the_real_kcw(cli, runs, koopmans_python):
    def contents():
        paths = sorted(path for path in Path("my run").rglob("*") if path.is_file())
        return paths, hash_files(paths)

    Path("my run").mkdir()
    shutil.copy(runs / "dfpt/lih/in.json", "my run")
    shell(koopmans_python.with_name("koopmans"), "run", "in.json", cwd="my run")
    before, screen = contents(), ["screen", "data.path=my run", "output=out", "tolerance_meV=0.8"]
    cli(*screen)
    asked, first = summary()["labels_needed"], pd.read_csv("out/alphas.csv")
    shell("sh", "out/labels/run.sh")
    cli(*screen)
    second = pd.read_csv("out/alphas.csv")
    assert second.alpha_ab_initio.notna().sum() == asked > 0
    assert (second.alpha_ab_initio - first.alpha).abs().max() < 1e-3
    assert not summary()["suspect_labels"]

    shell("sh", "out/final/run.sh")
    cli(*screen)
    assert [run["verdict"] for run in summary()["final_runs"]] == ["right"]
    theirs = ki_gap("out/final/snapshot-1/ham.out")
    assert summary()["gap_eV"]["mean"] == pytest.approx(theirs, abs=1e-3)
    assert contents() == before


HYDRIDE = """&control prefix='kc', outdir='out', pseudo_dir='{}' /
&system ibrav=2, A=4.08, nat=2, ntyp=2, ecutwfc=16, nosym=.true., noinv=.true., nbnd=3, {} /
&electrons conv_thr=1e-10, diago_full_acc=.true. /
ATOMIC_SPECIES\nLi 6.94 Li.upf\nH 1.0 H.upf
ATOMIC_POSITIONS crystal\nLi 0 0 0\nH 0.5 0.5 0.5
K_POINTS crystal\n2\n0 0 0 0.5\n0 0 0.5 0.5
"""
SPINS = "nspin=2, tot_magnetization=0"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("kcw.x"), reason="kcw.x is not on the path")
@pytest.mark.parametrize(
    ("system", "control", "ham"),
    [
        ("nspin=1", "l_vcut=.true.", ""),
        (SPINS, "assume_isolated='mt', io_sp=.true., io_real_space=.true.", "on_site_only=.true."),
        (SPINS, "l_vcut=.true., lrpa=.true.", ""),
    ],
    ids=["one spin", "switches", "rpa"],
)
def test_the_written_inputs_repeat_the_runs_own_steps(cli, pseudos, system, control, ham):
    (run := Path("run")).mkdir()
    (run / "scf.in").write_text(HYDRIDE.format(pseudos, system))
    shell("pw.x", "-in", "scf.in", cwd=run)
    common = f"t\n&control prefix='kc', outdir='out', mp1=1, mp2=1, mp3=2, {control} calculation="
    steps = {"wann2kcw": "", "screen": "&screen tr2=1d-14, eps_inf=4 /", "ham": f"&ham {ham} /"}
    for step, rest in steps.items():
        (run / f"{step}.in").write_text(f"{common}'{step}' /\n{rest}\n")
        shell("sh", "-c", f"kcw.x -in {step}.in > {step}.out", cwd=run)
    (snapshot,) = koopnet.read(run)
    assert snapshot.atoms.pbc.all()
    own = snapshot.translations.originals
    if "lrpa" not in control:
        estimate = estimate_screening(snapshot)
        assert ((estimate.alphas() - snapshot.alphas) * estimate.unscreened).abs().max() < 0.01

    cli("screen", "data.path=run", "output=out")
    shell("sh", "out/final/run.sh")
    assert summary()["gap_eV"]["mean"] == pytest.approx(ki_gap(run / "ham.out"), abs=2e-3)
    (final,) = Path("out/final").glob("*/ham.out")
    assert ki_gap(final) == pytest.approx(ki_gap(run / "ham.out"), abs=2e-3)
    task = inputs.screening(run_behind(snapshot), [0], 4.0, repeats=False)
    for name, text in task.files.items():
        (final.parent / name).write_text(text)
        shell("sh", "-c", f"kcw.x -in {name} > again.out", cwd=final.parent)
    alpha = re.search(r"alpha = *(\S+)", (final.parent / "again.out").read_text())[1]
    assert float(alpha) == pytest.approx(float(snapshot.alphas[own[0]]), abs=1e-4)
