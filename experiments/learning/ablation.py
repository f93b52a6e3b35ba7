"""What each group of features buys, the eigenvalue loss, and the kcp.x molecules.

Cross-validation here never sees the liquid's ten test snapshots.
"""

import numpy as np
import pandas as pd

import koopnet
from experiments.study import BASELINES, DEFAULT, DENSITY_GROUPS, RECIPE, dataset, run, save
from koopnet import models
from koopnet.data import OrbitalDataset


def rotated(
    learner: koopnet.Learner, data: OrbitalDataset, size: int, repeats: int = 10
) -> dict[str, float]:
    """Train on each run of ``size`` of the ten snapshots in turn, and test on the others."""
    errors, covered = [], []
    for start in range(0, 10, 10 // repeats):
        chosen = {(start + step) % 10 for step in range(size)}
        metrics = koopnet.evaluate(
            koopnet.train(data.select(chosen), learner), data.select(set(range(10)) - chosen)
        )
        errors.append(metrics["eigenvalues_meV"]["mae"])
        covered.append(
            metrics["calibration"]["alpha"][metrics["calibration"]["nominal"].index(0.95)]
        )
    return {f"mae_{size}": np.mean(errors), f"covered_{size}": np.mean(covered)}


def row(
    name: str,
    learner: koopnet.Learner,
    data: OrbitalDataset,
    sizes: tuple[int, ...] = (1, 3, 9),
    repeats: int = 10,
) -> dict:
    return {"model": name} | {
        k: v for size in sizes for k, v in rotated(learner, data, size, repeats).items()
    }


training = dataset("water8").split(10)[0]
groups = training.groups
choices = {f"+ {groups[k]}": groups[: k + 1] for k in range(len(groups))}
choices |= {
    f"densities - {g}": [other for other in DENSITY_GROUPS if other != g]
    for g in DENSITY_GROUPS[:3]
}
save(
    "ablation",
    pd.DataFrame(
        [row(name, DEFAULT, training.with_groups(chosen)) for name, chosen in choices.items()]
    ),
)


def held_out(data: OrbitalDataset) -> float:
    """The error on each of three snapshots after the other two."""
    pairs = ((data.select({0, 1, 2} - {i}), data.select([i])) for i in range(3))
    found = (koopnet.evaluate(koopnet.train(seen), unseen) for seen, unseen in pairs)
    return float(np.mean([metrics["eigenvalues_meV"]["mae"] for metrics in found]))


rows, sets = [], {"default": groups, "densities": DENSITY_GROUPS}
sets["densities - power_spectrum"] = DENSITY_GROUPS[1:]
for system in ("water32", "cssni3-250K"):
    first = koopnet.featurize(koopnet.read(run(system))[:3])
    rows.append({"system": system} | {k: held_out(first.with_groups(v)) for k, v in sets.items()})
save("ablation_large", pd.DataFrame(rows))

losses = [
    row(loss, models.MLP(loss=loss), training, (3, 8), repeats=5)
    for loss in ("alpha", "eigenvalues")
]
save("eigenvalue_loss", pd.DataFrame(losses))

learners = {"average": BASELINES["average"], "paper's recipe": RECIPE, "default": DEFAULT}
save(
    "kcp_molecules",
    pd.DataFrame(
        [row(name, learner, koopnet.load_dataset("h2o-kcp")) for name, learner in learners.items()]
    ),
)
