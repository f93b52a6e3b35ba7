"""Train on 8-molecule cells and predict 32-molecule ones, with a few labels from one of those."""

import itertools
from dataclasses import replace

import pandas as pd
import torch

import koopnet
from experiments.study import OURS, dataset, save
from koopnet.data import OrbitalDataset
from koopnet.evaluation.selection import diverse_orbitals

small = dataset("water8").split(10)[0]
training, test = dataset("water32").split(3)
first, rows = training.select([0]), []


def without_image_correction(data: OrbitalDataset) -> OrbitalDataset:
    return replace(data, unrelaxed=torch.ones_like(data.unrelaxed))


for (name, learner), count in itertools.product(OURS.items(), (0, 8, 16, 48, 192)):
    few = (
        first.rows(torch.tensor(sorted(diverse_orbitals(first, count // 2)), dtype=torch.long))
        if count < 192
        else first
    )
    both = OrbitalDataset.concatenate([small, few])
    cases = {
        "with small cells": (both, test),
        "α learned whole": tuple(map(without_image_correction, (both, test))),
    }
    row = {"model": name, "large_cell_labels": len(few)}
    for case, (seen, unseen) in (
        cases | ({"those labels alone": (few, test)} if count else {})
    ).items():
        metrics = koopnet.evaluate(koopnet.train(seen, learner), unseen)
        row[case] = metrics["eigenvalues_meV"]["mae"]
        row.setdefault("flagged", len(metrics["flagged_snapshots"]))
    rows.append(row)
save("small_to_large", pd.DataFrame(rows))
