import importlib

import pandas as pd
from conftest import ROOT


def test_a_study_computes_its_rows_again_after_a_change_of_the_code(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT)
    study = importlib.import_module("experiments.study")
    monkeypatch.setattr(study, "HERE", tmp_path)

    def values(names, value):
        return study.resumable("rows", names, lambda name: {"value": value}).value.tolist()

    assert values(["a"], 1) == [1]
    assert values(["a", "b"], 2) == [1, 2]
    monkeypatch.setattr(study, "CODE", "another")
    assert values(["b"], 3) == [3]
    assert pd.read_csv("results/rows.csv").value.tolist() == [1, 3]
