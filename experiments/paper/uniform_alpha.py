"""The eigenvalues of one liquid snapshot as a uniform α goes from 0 to 1."""

import pandas as pd
import torch

import koopnet
from experiments.study import save
from koopnet.report.figure import COLORS, canvas, legend

snapshot = koopnet.read("water8")[0]
alphas, top = torch.linspace(0, 1, 101, dtype=torch.float64), int(snapshot.occupied.sum()) - 1
levels = torch.stack(
    [snapshot.hamiltonian.eigenvalues(a.expand(len(snapshot.occupied))) for a in alphas]
)
levels = levels - levels[0, top]

figure, (ax,) = canvas(width=5)
for color, line, name, rows in zip(
    COLORS, "-:", ("occupied", "empty"), (snapshot.occupied, ~snapshot.occupied), strict=False
):
    ax.plot(alphas, levels[:, rows], line, color=color, linewidth=0.7)[0].set_label(name)
ax.axvspan(snapshot.alphas.min(), snapshot.alphas.max(), color="#dddddd", label="ab initio α")
ax.set(xlabel="uniform α", ylabel="energy above the DFT VBM (eV)")
legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
chosen = [0, 43, 53, 100]
save(
    "uniform_alpha",
    pd.DataFrame(
        {"alpha": alphas[chosen], "vbm": levels[chosen, top], "cbm": levels[chosen, top + 1]}
    ),
    figure,
)
