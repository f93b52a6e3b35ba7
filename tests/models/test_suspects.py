"""Wrong labels are found, named, left out and computed again."""

import json
import re
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import DATA
from edits import draw, keep_labels, labelled_at, move_label

import koopnet
from koopnet import KoopnetWarning, models
from koopnet.data import save_dataset
from koopnet.descriptors import Monopoles
from koopnet.io.koopmans.kcp_output import delta_scf_fault
from koopnet.models.uncertainty.suspects import without_suspects

FAILED = (DATA / "missed-minimum.cpo").read_text()
SOUND = FAILED.replace("-67.6703993298", "-67.6793516357")
RUN = "h2o-workflows/two-iterations"


def fault_of(text, name="dft_n-1.cpo"):
    Path(name).write_text(text)
    return delta_scf_fault(Path())


def spoil(run, number):
    (path,) = run.glob(f"*/*screening*/*/*-orbital-{number}/*/dft_n-1.cpo")
    path.write_text(FAILED)
    return path.parents[1]


def summary():
    return json.loads(Path("out/summary.json").read_text())


def planned():
    return [run["orbitals"] for run in json.loads(Path("out/plan.json").read_text())["runs"]]


@pytest.fixture(scope="module")
def water():
    return koopnet.load_dataset("h2o-liquid").with_groups(
        ["field", "medium", "estimate", "response"]
    )


def stopped_after(iteration):
    """As if maxiter had been that."""
    head = SOUND[: SOUND.index(f"     iteration = {iteration + 1:3d}")]
    last = re.findall(r"Etot \(Ha\) = +(\S+)", head)[-1]
    return head + SOUND[SOUND.index(" MAKOV-PAYNE") :].replace("-67.6793516357", last)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (FAILED, "ends 9.0 mHa above"),
        (FAILED.replace("\n", "\r\n"), "ends 9.0 mHa above"),
        (FAILED.replace("-67.6703993298", "-67.6893993298"), "ends 10.0 mHa below"),
        (FAILED.replace("-67.6703993298", "NaN"), "not a number"),
        (FAILED.replace("-67.6703993298", "*" * 14), "not a number"),
        (stopped_after(7), "not converged: iteration 7"),
        (stopped_after(1), "a single iteration"),
        (SOUND[:9000], "stops before its end"),
    ],
    ids=lambda value: value[:20] if len(value) < 99 else "",
)
def test_a_failed_minimization_shows_in_its_output(text, fault):
    assert fault in fault_of(text)


def test_sound_outputs_and_dummies_have_no_fault(runs):
    assert fault_of("") is fault_of(SOUND) is fault_of(FAILED, "dft_n+1_dummy.cpo") is None
    folders = {path.parent for path in runs.rglob("dft_n[-+]1.cpo")}
    assert len(folders) > 30
    assert {delta_scf_fault(folder) for folder in folders} == {None}


@pytest.mark.parametrize("shift", [0.03, -0.03])
def test_one_wrong_label_in_eight_costs_little(water, shift):
    errors, test = [], water.split(4)[1]
    for seed in range(20):
        rows = draw(water.snapshot < 4, 8, seed)
        name = f"{water.snapshots[water.snapshot[rows[0]]].name}:{water.orbital[rows[0]] + 1} is"
        clean = koopnet.train(labelled_at(water, rows), models.GaussianProcess())
        with pytest.warns(KoopnetWarning, match=name) as caught:
            mended = koopnet.train(labelled_at(water, rows, shift), models.GaussianProcess())
        assert len(caught) == 1
        errors.append(
            [koopnet.evaluate(m, test)["eigenvalues_meV"]["mae"] for m in (clean, mended)]
        )
    clean, mended = np.mean(errors, axis=0)
    assert mended < 2 * clean


@pytest.mark.parametrize("count", [1, 2, 8, 48, 192])
def test_hardly_any_sound_label_is_suspected(water, count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KoopnetWarning)
        sets = [labelled_at(water, draw(water.snapshot >= 0, count, seed)) for seed in range(25)]
        assert sum(len(without_suspects(data)[1]) for data in sets) < 0.01 * 25 * count


@pytest.mark.parametrize("learner", [models.Ridge(), models.Average(), models.BayesianLinear()])
def test_any_learner_does_without_it_unless_it_is_trusted(liquid, learner):
    """From the other labels alone, since this data has no estimate."""
    data = liquid.split(3)[0].rows(slice(5, None))
    wrong = replace(data, alphas=data.alphas + 0.03 * (torch.arange(len(data)) == 55))
    name = f"{data.snapshots[1].name}:13"
    with pytest.warns(KoopnetWarning, match=f"{name} is suspect.*left out"):
        model = koopnet.train(wrong, learner)
    without = koopnet.train(data.rows(torch.arange(len(data)) != 55), learner)
    torch.testing.assert_close(model.predict(data), without.predict(data))
    for trust in ("all", name, [name]):
        kept = koopnet.train(wrong, learner, trust=trust)
        assert (kept.predict(data) - model.predict(data)).abs().max() > 1e-4


def test_train_and_evaluate_name_the_folder_even_from_stored_features(cli, copy_of):
    folder = spoil(run := copy_of(RUN), 2)
    save_dataset(koopnet.load_dataset(run, Monopoles()), "features.h5")
    outcome = cli("train", "data.path=features.h5", "model=average", "output=model")
    within = folder.relative_to(run)
    assert f"9.0 mHa above the energy of its last iteration. Look at {within}." in outcome.err
    assert str(run.parent).encode() not in Path("features.h5").read_bytes()
    assert koopnet.load_model("model").provenance["snapshots"][0]["labels"] == 5
    assert str(folder) in cli("evaluate", "checkpoint=model", f"data.path={run}", "output=e").err
    for output in ("model", "e"):
        (suspect,) = json.loads(Path(output, "metrics.json").read_text())["suspect_labels"]
        assert (suspect["snapshot"], suspect["orbital"]) == ("01-koopmans-dscf", 2)
    trusting = "data.trust=[01-koopmans-dscf:2]", "model=average", "output=trusting"
    assert "suspect" not in cli("train", "data.path=features.h5", *trusting).err
    assert "SNAPSHOT:ORBITAL" in cli("train", "data.trust=7", "output=no", fails=True).err


def test_the_copies_of_a_suspect_label_go_with_it(copy_of):
    spoil(run := copy_of("h2-k-grid"), 3)
    data = koopnet.load_dataset(run, Monopoles())
    assert data.exact_alphas().isfinite().all()
    with pytest.warns(KoopnetWarning, match=":3 is suspect"):
        exact = without_suspects(data)[0].exact_alphas()
    assert exact.isnan().nonzero().flatten().tolist() == [0, 2]


@pytest.mark.slow
@pytest.mark.parametrize("second", ["sound", "the same", "failed"])
def test_screen_computes_a_suspect_label_once_more(cli, copy_of, runs, second):
    move_label(run := copy_of(RUN), 2, 0.03)
    true = float(koopnet.read(runs / RUN)[0].alphas[1])
    screen = ["screen", f"data.path={run}", "output=out", "tolerance_meV=100"]
    assert "Replacing what is suspect" in cli(*screen).out
    (suspect,) = summary()["suspect_labels"]
    assert (suspect["orbital"], Path(suspect["folder"]).name) == (2, "03-orbital-2")
    assert suspect["folder"] in Path("out/report.html").read_text()
    assert pd.read_csv("out/alphas.csv").alpha[1] == pytest.approx(true, abs=0.008)
    assert planned() == [[2]]

    answer, source = Path("out/labels/snapshot-1"), run if second == "the same" else runs / RUN
    shutil.copytree(source / "01-koopmans-dscf", answer / "01-koopmans-dscf")
    keep_labels(answer, [2, 4])
    if second == "failed":
        spoil(answer, 2)
    cli(*screen)
    assert planned() == []
    assert len(summary()["suspect_labels"]) == (second == "failed")
    alpha = pd.read_csv("out/alphas.csv").iloc[1]
    assert alpha.origin == ("predicted" if second == "failed" else "computed")
    assert alpha.alpha == pytest.approx(true + 0.03 * (second == "the same"), abs=0.008)


def test_screen_keeps_what_the_user_trusts(cli, copy_of):
    spoil(run := copy_of(RUN), 1)
    cli("screen", f"data.path={run}", "output=out", "data.trust=all")
    assert (summary()["suspect_labels"], summary()["labels"], planned()) == ([], 6, [])
