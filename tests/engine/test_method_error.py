"""The gap's error bar, and the benchmark that it comes from."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from ase import Atoms
from cases import HYDRIDE, unscreened

import koopnet
from experiments.study import HERE
from experiments.validation.measured_gaps import results, structure
from koopnet.engine.bands.method_error import ERRORS, kind_of, method_error

SHELLS = ["Ti d", "Sr d", "O p"]


@pytest.fixture(scope="module")
def record():
    return unscreened(HYDRIDE, 2, 4.3).result()


@pytest.mark.slow
def test_the_benchmark_is_of_todays_engine():
    stored, bands = results().loc["LiH"], koopnet.calculate_bands(structure("LiH"))
    assert [bands.dft_gap, bands.gap] == pytest.approx([stored.dft, stored.ki], abs=0.005)
    assert bands.method_error == ERRORS[stored["class"]]


def test_each_error_bar_is_the_benchmarks_and_they_hold_on_the_part_set_aside():
    rows = results()
    tuning, aside = (rows[rows.part == part] for part in ("tuning", "aside"))
    for kind, errors in tuning.groupby("class").error:
        assert ERRORS[kind] == pytest.approx((errors**2).mean() ** 0.5, abs=0.005)
    misses = aside.error.abs() / aside["class"].map(ERRORS)
    assert 0.6 < (misses < 1).mean() < 0.8
    assert (misses < 2).mean() > 0.9
    magnets = pd.read_csv(HERE / "results/magnets.csv").eval("(ki - measured) ** 2")
    assert ERRORS["magnet"] == pytest.approx(magnets.mean() ** 0.5, abs=0.005)


@pytest.mark.parametrize(
    ("bottom", "gap", "kind"),
    [
        ([0.8, 0, 0.2], 2.0, "compact edge"),
        ([0, 0.8, 0.2], 2.0, "ordinary"),
        ([0, 0.8, 0.2], 7.0, "light ions"),
    ],
)
def test_the_kind_of_crystal_follows_from_its_edges_and_its_gap(record, bottom, gap, kind):
    assert kind_of(record, gap, SHELLS, torch.tensor([[0, 0, 1], bottom])) == kind


def test_what_was_not_measured_gets_no_error_bar(record):
    edges = 3.0, SHELLS, torch.tensor([[0.0, 0, 1]] * 2)
    assert method_error(record, *edges) == ERRORS["ordinary"]
    assert method_error(replace(record, exchange=None), *edges) is None
    layer = Atoms("LiH", [(0, 0, 0), (1.4, 1.4, 0)], cell=[2.8, 2.8, 12], pbc=True)
    assert method_error(replace(record, system=replace(record.system, atoms=layer)), *edges) is None
