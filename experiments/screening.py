"""`koopnet screen` on kcp.x's liquid: labels from four snapshots, errors on the other four."""

from dataclasses import replace

import pandas as pd
import torch
from study import save

import koopnet
from koopnet.models import BayesianLinear, GaussianProcess

DENSITIES = ["field", "medium"]
METHODS = {
    "screen": ([*DENSITIES, "estimate", "response"], GaussianProcess()),
    "screen, from the densities alone": (DENSITIES, GaussianProcess()),
    "train": ([*DENSITIES, "power_spectrum", "monopoles"], BayesianLinear()),
}

liquid, rows = koopnet.load_dataset("h2o-liquid"), []
for name, (groups, learner) in METHODS.items():
    pool, test = liquid.with_groups(groups).split(4)
    for labels in (0, 4, 8, 24, 72)[name != "screen" :]:
        for seed in range(10 if labels else 1):
            unknown = torch.randperm(len(pool), generator=torch.Generator().manual_seed(seed))[
                labels:
            ]
            training = replace(pool, alphas=pool.alphas.index_fill(0, unknown, torch.nan))
            metrics = koopnet.evaluate(koopnet.train(training, learner), test)
            errors = {key: metrics[f"{key}_meV"]["mae"] for key in ("eigenvalues", "gap")}
            inside = {f"{key}_in_95": metrics["calibration"][key][4] for key in errors}
            rows.append({"method": name, "labels": labels, **errors, **inside})
save("screening", pd.DataFrame(rows).groupby(["method", "labels"]).mean().reset_index())
