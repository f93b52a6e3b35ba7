"""The paper's grid of basis settings, and its 10-fold choice of the regularization."""

import itertools

import pandas as pd
import torch

import koopnet
from experiments.study import save
from koopnet.data import OrbitalDataset, Resources
from koopnet.data.dataset import Part
from koopnet.descriptors import Composite
from koopnet.models.learners.ridge import validation_errors
from koopnet.report.figure import canvas, legend, style
from koopnet.runtime.progress import progress

SIZES, R_MIN, R_MAX = (1, 2, 4, 8), (0.5, 1, 2), (2, 4, 8)
training = koopnet.read("water8")[:10]

# The features of each l do not depend on l_max, so l_max = 8 holds all the others.
descriptors, rows = [], []
for n_max, r_min, r_max in itertools.product(SIZES, R_MIN, R_MAX):
    try:
        descriptors.append(koopnet.PowerSpectrum(n_max, 8, r_min, r_max, "bohr"))
    except koopnet.KoopnetError:
        rows += [{"n_max": n_max, "l_max": l, "r_min": r_min, "r_max": r_max} for l in SIZES]
everything: OrbitalDataset = koopnet.featurize(training, Composite(descriptors), Resources())
for part, l_max in progress(list(itertools.product(everything.parts, SIZES)), "Fits"):
    kept = Part(part.settings, part.features[: len(part.features) // 9 * (l_max + 1)])
    error = validation_errors(
        everything.with_parts([kept]), torch.ones(1, dtype=torch.float64)
    ).item()
    rows.append(
        {key: part.settings[key] for key in ("n_max", "r_min", "r_max")}
        | {"l_max": l_max, "alpha_mae": error}
    )
grid = pd.DataFrame(rows).sort_values(["n_max", "l_max", "r_min", "r_max"])

candidates = torch.logspace(-6, 4, 21, dtype=torch.float64)
papers = koopnet.featurize(training, koopnet.PowerSpectrum(length_unit="bohr"))
path = pd.DataFrame(
    {"regularization": candidates, "alpha_mae": validation_errors(papers, candidates)}
)

figure, (left, right) = canvas(2)
for index, (l_max, part) in enumerate(grid.groupby("l_max")):
    left.plot(
        part.n_max * 1.08 ** (index - 1.5),
        part.alpha_mae,
        linestyle="",
        label=f"l_max = {l_max}",
        **style(index),
    )
left.set(
    xscale="log",
    xlabel="n_max (a point for each pair of radii)",
    ylabel="10-fold error in α",
    ylim=(0, None),
)
left.set_xticks(SIZES, SIZES)
left.minorticks_off()
legend(left, loc="lower left", ncols=2)
right.plot(path.regularization, path.alpha_mae, **style(0))
right.set(xscale="log", xlabel="regularization", ylabel="10-fold error in α", ylim=(0, None))
save("hyperparameters", grid, figure, show=False)
save("regularization", path)
plateau = grid[(grid.n_max >= 4) & (grid.l_max >= 4) & (grid.r_min <= 1)]
print(f"\n{grid.alpha_mae.isna().sum()} of {len(grid)} settings have no orthonormal basis")
for name, part in (("whole grid", grid), ("the paper's plateau", plateau)):
    print(f"{name}: {part.alpha_mae.min():.4f} to {part.alpha_mae.max():.4f}")
