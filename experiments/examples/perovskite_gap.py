"""The gap of black CsSnI₃ at two temperatures, from three labelled snapshots at 250 K."""

import numpy as np
import pandas as pd
import torch

import koopnet
from experiments.study import dataset, save
from koopnet.report.figure import canvas, legend, style
from koopnet.report.sentences import mean_gap

model = koopnet.train(dataset("cssni3-250K").split(3)[0])
figure, (ax,) = canvas(width=5)
rows = []
for index, kelvin in enumerate((250, 450)):
    predictions = model.estimate(dataset(f"cssni3-{kelvin}K"))
    levels = [p.info.hamiltonian.eigenvalues(torch.zeros_like(p.alphas)) for p in predictions]
    top = int(predictions[0].data.occupied.sum())
    rows.append(
        {
            "kelvin": kelvin,
            "snapshots": len(predictions),
            **mean_gap(predictions),
            "ab_initio": mean_gap([p.with_labels() for p in predictions])["mean"],
            "pbesol": np.mean([e[top] - e[top - 1] for e in levels]),
        }
    )
    x = kelvin + np.linspace(-25, 25, len(predictions))
    ax.plot(
        x,
        [p.edges()["gap"].value for p in predictions],
        linestyle="",
        label="predicted",
        **style(0),
    )
    ax.plot(
        x,
        [p.with_labels().edges()["gap"].value for p in predictions],
        linestyle="",
        fillstyle="none",
        label="ab initio",
        **style(1) | {"markersize": 8},
    )
    ax.errorbar(
        kelvin + 45,
        rows[-1]["mean"],
        rows[-1]["sampling_error"],
        capsize=4,
        label="mean ± sampling error",
        **style(2),
    )
    if index == 0:
        legend(ax, loc="lower center", bbox_to_anchor=(0.45, 1), ncols=3)
ax.set(xlabel="temperature (K)", ylabel="KI gap (eV)", xticks=[250, 450])
save("perovskite_gap", pd.DataFrame(rows), figure)
