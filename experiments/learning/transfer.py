"""Models used outside their training set, and what the out-of-distribution flag says.

Usage: python -m experiments.learning.transfer [water | cssni3]
"""

import sys

import numpy as np
import pandas as pd
import torch

import koopnet
from experiments.study import OURS, dataset, save
from koopnet.evaluation.metrics import score
from koopnet.report.figure import GREY, canvas, style

SYSTEMS = {
    "water": ("water8", 10, ["ice-xi", "molecules"]),
    "cssni3": ("cssni3-250K", 3, ["cssni3-450K", "cssni3-yellow"]),
}
system = sys.argv[1] if len(sys.argv) > 1 else "water"
source, size, others = SYSTEMS[system]
training, same = dataset(source).split(size)
targets = {source: same} | {name: dataset(name) for name in others}

figure, axes = canvas(3, width=3.4)
rows = []
for index, (name, learner) in enumerate(OURS.items()):
    # The flag goes by all the features in a dataset, so each model gets only its own.
    model = koopnet.train(
        training.with_groups(getattr(learner, "groups", training.groups)), learner
    )
    for ax, (target, data) in zip(axes, targets.items(), strict=True):
        metrics = score(predictions := model.estimate(data))
        rows.append(
            {
                "target": target,
                "model": name,
                "eigenvalues_mae": metrics["eigenvalues_meV"]["mae"],
                "gap_mae": metrics["gap_meV"]["mae"],
                "expected_mae": np.mean([p.expected_error_meV for p in predictions]),
                "flagged_snapshots": f"{len(metrics['flagged_snapshots'])}/{len(predictions)}",
                "flagged_orbitals": torch.cat([p.unfamiliar for p in predictions])
                .double()
                .mean()
                .item(),
            }
        )
        alphas = torch.cat([p.alphas for p in predictions])
        ax.plot(
            data.alphas,
            alphas - data.alphas,
            linestyle="",
            alpha=0.6,
            label=name,
            **style(index) | {"markersize": 2},
        )
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.set(xlabel="ab initio α", ylabel="error in α", title=target)
figure.legend(
    *axes[0].get_legend_handles_labels(),
    loc="outside lower center",
    ncols=3,
    frameon=False,
    markerscale=3,
)
save(f"transfer_{system}", pd.DataFrame(rows).sort_values("target", kind="stable"), figure)
