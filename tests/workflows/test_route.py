"""Which route `koopnet run` takes, and what it says that saved."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from cases import write_trajectory

import koopnet
from koopnet.data import Resources
from koopnet.descriptors import Monopoles
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import BayesianLinear, Ridge
from koopnet.report.savings import saving_sentence, seconds_saved
from koopnet.workflows import route

RUN = ["run", "trajectory=md.xyz", "engine.vacuum=2.5", "engine.spacing=0.3", "output=out"]
WHOLE, NONE, HALF = map(torch.tensor, ([0.5, 0.5], [torch.nan] * 2, [0.5, torch.nan]))


@pytest.mark.parametrize(
    ("given", "electrons", "n_labelled", "uncoupled"),
    [
        ({}, 64, "all", True),
        ({}, 256, 3, False),
        ({"n_labelled": 2}, 64, 2, True),
        ({"n_labelled": 2}, 256, 2, False),
        ({"must_learn": True}, 64, 3, True),
        ({"model": Ridge()}, 64, 3, True),
        ({"model": Ridge()}, 256, 3, True),
        ({"checkpoint": "pretrained"}, 64, 0, "cheap"),
        ({"descriptor": Monopoles()}, 64, 3, False),
    ],
)
def test_only_what_the_user_left_open_is_chosen(given, electrons, n_labelled, uncoupled):
    choice = dict(given)
    count, must_learn = choice.pop("n_labelled", "auto"), choice.pop("must_learn", False)
    surrogate = Surrogate.chosen(BayesianLinear(), Resources(), **choice)
    chosen = route.choose_route(count, surrogate, electrons, must_learn)
    assert (chosen.n_labelled, chosen.surrogate.uncoupled) == (n_labelled, uncoupled)


def test_the_saving_is_the_labels_time_less_that_of_learning():
    steps = {"ground_state": 10, "uncoupled": [8, None, None], "response": [12, None, None]}
    times = pd.DataFrame(steps | {"descriptors": 2, "learning": 1})
    assert seconds_saved(times, [WHOLE, NONE, NONE]) == 2 * 20 - 3 * 3
    assert seconds_saved(times, [HALF, NONE, NONE]) == 5 * 12 - 3 * 3
    assert seconds_saved(times, [NONE] * 3) is None
    assert "saved 34%: the run took 59 s" in saving_sentence(31, times)
    assert "saved no time" in saving_sentence(-5, times)


def test_a_small_system_is_labelled_throughout(cli):
    write_trajectory([0.70, 0.80, 0.76, 0.72])
    out = cli(*RUN).out
    assert "16 of 16 screening parameters were computed" in out
    assert "the most that predicting them could save" in out


@pytest.mark.slow
def test_a_large_system_is_predicted_without_its_response(cli, monkeypatch):
    monkeypatch.setattr(route, "SMALL", 2)
    write_trajectory([0.70, 0.80, 0.76, 0.72])
    assert "Predicting saved" in cli(*RUN).out
    assert pd.read_csv("out/timings.csv").uncoupled.isna().tolist() == [False] * 3 + [True]
    assert json.loads(Path("out/summary.json").read_text())["seconds_saved"] is not None
    predicted = pd.read_csv("out/snapshots.csv").gap_eV[3]
    assert "uncoupled" not in koopnet.load_dataset("out").groups

    # Whoever asks for that response later gets what a label would have brought.
    later = koopnet.load_dataset("out", koopnet.descriptors.UncoupledResponse())
    cli(*RUN, "n_labelled=all")
    labelled = koopnet.load_dataset("out", koopnet.descriptors.UncoupledResponse())
    torch.testing.assert_close(later.features, labelled.features, rtol=1e-3, atol=1e-5)
    assert pd.read_csv("out/snapshots.csv").gap_eV[3] == pytest.approx(predicted, abs=0.05)
