"""`koopnet screen` on kcp.x's liquid: labels from four snapshots, errors on the other four."""

import statistics
import warnings

import pandas as pd
import torch

import koopnet
from experiments.study import save
from koopnet.data import OrbitalDataset
from koopnet.evaluation.metrics import score
from koopnet.models import BayesianLinear, GaussianProcess
from koopnet.models.uncertainty.suspects import without_suspects

DENSITIES = ["field", "medium"]
METHODS = {
    "screen": ([*DENSITIES, "estimate", "response"], GaussianProcess()),
    "screen, from the densities alone": (DENSITIES, GaussianProcess()),
    "train": ([*DENSITIES, "power_spectrum", "monopoles"], BayesianLinear()),
}
DRAWS = 100

warnings.simplefilter("ignore", koopnet.KoopnetWarning)
liquid = koopnet.load_dataset("h2o-liquid")
first = liquid.split(4)[0]
lone_pairs = first.occupied & (first.alphas < 0.48)
bonds, everything = first.occupied & ~lone_pairs, first.alphas.isfinite()
KINDS = {
    "any": everything,
    "no lone pair": ~lone_pairs,
    "no bond": ~bonds,
    "no empty orbital": first.occupied,
    "lone pairs only": lone_pairs,
    "bonds only": bonds,
    "empty orbitals only": ~first.occupied,
    "one lone pair, the first": ~lone_pairs,
}


def drawn(pool: OrbitalDataset, kinds: str, labels: int, shift: float, seed: int) -> OrbitalDataset:
    """With that many labels of those kinds, of which the first is moved up or down."""
    generator = torch.Generator().manual_seed(seed)

    def shuffled(mask: torch.Tensor) -> torch.Tensor:
        return mask.nonzero()[torch.randperm(int(mask.sum()), generator=generator), 0]

    rows = shuffled(KINDS[kinds])[:labels]
    if kinds.startswith("one lone pair"):
        rows[0] = shuffled(lone_pairs)[0]
    data = pool.without_labels(everything.index_fill(0, rows, False))
    data.alphas[rows[:1]] += shift * (-1) ** seed
    return data


def row(
    method: str, labels: int, kinds: str = "any", shift: float = 0, trust: bool = False
) -> dict:
    groups, learner = METHODS[method]
    (pool, test), draws = liquid.with_groups(groups).split(4), []
    for seed in range(DRAWS if labels else 1):
        data = drawn(pool, kinds, labels, shift, seed)
        data, suspects = without_suspects(data, "all" if trust else None)
        predictions = koopnet.train(data, learner, trust="all").estimate(test)
        metrics = score(predictions)
        draws.append(
            {
                "error_meV": metrics["eigenvalues_meV"]["mae"],
                "expected_meV": statistics.fmean(p.expected_error_meV for p in predictions),
                "in_95": metrics["calibration"]["eigenvalues"][4],
                "suspects": len(suspects),
            }
        )
    frame = pd.DataFrame(draws)
    worst = frame.error_meV.nlargest(max(1, len(frame) // 10))
    case = {"method": method, "labels": labels, "kinds": kinds, "shift": shift, "trust": trust}
    return case | dict(frame.mean()) | {"worst_tenth_meV": worst.mean(), "worst_meV": worst.max()}


rows = [row(m, labels) for m in METHODS for labels in (0, 4, 8, 24, 72)[m != "screen" :]]
rows += [row("screen", 8, kinds) for kinds in list(KINDS)[1:]]
rows += [row("screen", 8, shift=0.03, trust=trust) for trust in (False, True)]
rows += [row("screen", 8, "one lone pair, the first", 0.03)]
save("screening", pd.DataFrame(rows))
