"""Error against the number of labels, for three ways to choose them.

Each seed draws a pool of ten liquid snapshots. The error is taken on the other ten, and on the pool
itself with its computed α in place, which is what `koopnet run` delivers.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import koopnet
from experiments.study import DENSITY_GROUPS, dataset, save
from koopnet.data import OrbitalDataset
from koopnet.evaluation.metrics import snapshot_errors, summarize
from koopnet.evaluation.selection import diverse_orbitals, rank_orbitals
from koopnet.report.figure import canvas, legend, style
from koopnet.runtime.progress import progress

BUDGETS = (8, 16, 24, 32, 48, 72, 96, 144, 192, 288)
SEEDS = 8


def hiding(pool: OrbitalDataset, chosen: list[int]) -> OrbitalDataset:
    known = torch.isin(torch.arange(len(pool)), torch.tensor(chosen))
    return replace(pool, alphas=pool.alphas.where(known, torch.nan))


def active(pool: OrbitalDataset, rng: np.random.Generator) -> Iterator[list[int]]:
    size = pool.snapshots[0].n_orbitals
    chosen = diverse_orbitals(pool.select([0]), BUDGETS[0] // 2)
    for budget in BUDGETS:
        model = koopnet.train(data := hiding(pool, chosen))
        ranked = itertools.islice(rank_orbitals(model, model.estimate(data)), budget - len(chosen))
        yield (chosen := chosen + [choice.snapshot * size + choice.orbital for choice in ranked])


def random_orbitals(pool: OrbitalDataset, rng: np.random.Generator) -> Iterator[list[int]]:
    order = rng.permutation(len(pool)).tolist()
    return (order[:budget] for budget in BUDGETS)


def whole_snapshots(pool: OrbitalDataset, rng: np.random.Generator) -> Iterator[list[int]]:
    return (list(range(budget)) for budget in BUDGETS if budget % pool.snapshots[0].n_orbitals == 0)


def errors(pool: OrbitalDataset, chosen: list[int], unseen: OrbitalDataset) -> dict[str, float]:
    model = koopnet.train(data := hiding(pool, chosen))
    pairs = zip(pool.by_snapshot(), model.estimate(data), strict=True)
    own = summarize(snapshot_errors(truth, p.with_labels().alphas) for truth, p in pairs)
    return {
        "unseen": koopnet.evaluate(model, unseen)["eigenvalues_meV"]["mae"],
        "pool": own["eigenvalues_meV"]["mae"],
    }


liquid, rows = dataset("water8"), []
features = {"default": liquid, "densities only": liquid.with_groups(DENSITY_GROUPS)}
for (name, data), seed in progress(
    list(itertools.product(features.items(), range(SEEDS))), "Seeds"
):
    rng = np.random.default_rng(seed)
    pool, unseen = OrbitalDataset.concatenate(
        [data.select([i]) for i in rng.permutation(20).tolist()]
    ).split(10)
    for strategy in (active, random_orbitals, whole_snapshots):
        for chosen in strategy(pool, rng):
            keys = {
                "features": name,
                "strategy": strategy.__name__.replace("_", " "),
                "labels": len(chosen),
            }
            rows.append(keys | errors(pool, chosen, unseen))

grouped = pd.DataFrame(rows).groupby(["features", "strategy", "labels"])
frame = grouped.mean().join(grouped.std().add_suffix("_std")).reset_index()
figure, axes = canvas(2)
for ax, name in zip(axes, features, strict=True):
    for index, (strategy, part) in enumerate(frame[frame.features == name].groupby("strategy")):
        ax.errorbar(
            part.labels, part.unseen, part.unseen_std / SEEDS**0.5, label=strategy, **style(index)
        )
    ax.set(
        xlabel="labels",
        ylabel="eigenvalue error, unseen (meV)",
        xscale="log",
        yscale="log",
        title=name,
    )
    ax.set_xticks(ticks := [8, 16, 24, 48, 96, 192], ticks)
    ax.set_yticks(ticks := [2, 3, 5, 10, 20, 40], ticks)
    ax.minorticks_off()
    legend(ax)
save("active_learning", frame, figure)
