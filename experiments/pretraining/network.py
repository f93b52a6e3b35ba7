"""Train the pretrained model, and measure it on materials that it has not seen.

Usage: python -m experiments.pretraining.network [ship] [folds] [learners] [labels] [liquids].
``ship`` trains on the whole corpus, and ``folds`` holds out each fifth of it in turn. The others
use a network that saw only the benchmark's training split.
"""

import itertools
import sys
import tempfile
import warnings
import zlib
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
import torch

import koopnet
from experiments.study import DEFAULT, RECIPE, run, save
from koopnet import models
from koopnet.data import OrbitalDataset
from koopnet.descriptors import pretrained_descriptor
from koopnet.evaluation.metrics import score
from koopnet.evaluation.selection import rank_orbitals
from koopnet.models.model import PRETRAINED

SCRATCH = tempfile.TemporaryDirectory()
warnings.filterwarnings("ignore", "the model was trained on", koopnet.KoopnetWarning)


def split(name: str) -> OrbitalDataset:
    data = koopnet.load_dataset("benchmark")
    return data.select(i for i, info in enumerate(data.snapshots) if info.split == name)


def trained_on(data: OrbitalDataset, name: str) -> models.Pretrained:
    koopnet.train(data, models.RelaxationNetwork()).save(path := Path(SCRATCH.name, name))
    return models.Pretrained(str(path))


@cache
def held_out() -> models.Pretrained:
    return trained_on(split("train"), "held out")


def summary(predictions: list[models.Prediction]) -> dict[str, float]:
    metrics = score(predictions)
    table = metrics["calibration"]
    covered = {k: v[table["nominal"].index(0.95)] for k, v in table.items() if k != "nominal"}
    return {
        "snapshots": len(predictions),
        "flagged": len(metrics["flagged_snapshots"]),
        **{name: metrics[name]["mae"] for name in ("alpha", "eigenvalues_meV", "gap_meV")},
        **{f"covered_{name}": share for name, share in covered.items()},
    }


def truth(data: OrbitalDataset) -> torch.Tensor:
    return torch.cat([one.exact_alphas() for one in data.by_snapshot()])


def with_only(data: OrbitalDataset, chosen: list[int]) -> OrbitalDataset:
    """Without the labels of all other orbitals."""
    alphas = torch.full_like(data.alphas, torch.nan)
    alphas[chosen] = truth(data)[chosen]
    infos = [replace(info, exact_alphas=None) for info in data.snapshots]
    return replace(data, alphas=alphas, snapshots=infos)


def suggested(
    data: OrbitalDataset, count: int, others: list[OrbitalDataset], prior: koopnet.Learner
) -> koopnet.Model:
    """Refined by all labels of ``others``, and those of ``data`` that ``suggest`` ranks first."""
    blank = with_only(data, [])
    model = koopnet.train(OrbitalDataset.concatenate([*others, blank]), prior)
    if not count:
        return model
    starts = [0, *data.snapshot.bincount().cumsum(0).tolist()]
    choices = itertools.islice(rank_orbitals(model, model.estimate(blank)), count)
    chosen = with_only(data, [starts[choice.snapshot] + choice.orbital for choice in choices])
    return koopnet.train(OrbitalDataset.concatenate([*others, chosen]), prior)


def refined(test: OrbitalDataset, count: int, prior: koopnet.Learner) -> list[models.Prediction]:
    materials = (test.rows(test.materials() == number) for number in test.materials().unique())
    return [p for data in materials for p in suggested(data, count, [], prior).estimate(data)]


def ship() -> None:
    koopnet.train(koopnet.load_dataset("benchmark"), models.RelaxationNetwork()).save(PRETRAINED)


def learners() -> None:
    """As ``koopnet compare data.path=benchmark``, with the coverage of every learner."""
    chosen = {
        "average": models.SplitByFilling(models.Average()),
        "self_hartree": models.SplitByFilling(models.SelfHartreeLine()),
        "ridge": RECIPE,
        "kernel_ridge": models.KernelRidge(),
        "mlp": models.MLP(),
        "bayesian": DEFAULT,
        "gaussian_process": models.GaussianProcess(),
    }
    training, test = split("train"), split("test")
    rows = [
        {"model": name, **summary(koopnet.train(training, learner).estimate(test))}
        for name, learner in chosen.items()
    ]
    network = koopnet.load_model(held_out().checkpoint)
    save(
        "benchmark", pd.DataFrame([*rows, {"model": "network", **summary(network.estimate(test))}])
    )


def by_kind(found: list[models.Prediction]) -> dict[str, list[models.Prediction]]:
    molecules = [p for p in found if p.info.name.endswith(("molecule", "boxed"))]
    condensed = [p for p in found if p not in molecules]
    return {"all": found, "molecules": molecules, "condensed": condensed}


def spread(found: list[models.Prediction]) -> dict[str, float]:
    """Of the mean eigenvalue error over the materials, each of which counts once."""
    groups = itertools.groupby(sorted(found, key=composition), composition)
    errors = pd.Series([score(list(own))["eigenvalues_meV"]["mae"] for _, own in groups])
    worst = errors.nlargest(max(1, round(len(errors) / 10))).mean()
    return {"materials": len(errors), "median": errors.median(), "worst_tenth": worst}


def composition(prediction: models.Prediction) -> str:
    return prediction.info.composition


def labels() -> None:
    """Each test material gets its own labels, from any of its forms."""
    test, rows = split("test"), []
    for count in (0, 2, 8):
        kinds = by_kind(found := refined(test, count, held_out()))
        kinds |= {name: [p for p in found if composition(p) == name] for name in ("H2O", "CsI3Sn")}
        rows += [{"labels": count, "test": kind, **summary(p)} for kind, p in kinds.items()]
    save("benchmark_labels", pd.DataFrame(rows))


def folds() -> None:
    """Every material of the corpus, from a network that saw only the other four fifths."""
    data, found = koopnet.load_dataset("benchmark"), {0: [], 2: [], 8: []}
    fifths = [zlib.crc32(f"{info.composition}v".encode()) % 5 for info in data.snapshots]
    for fifth in range(5):
        held = torch.tensor(fifths)[data.snapshot] == fifth
        prior = trained_on(data.rows(~held), f"fold {fifth}")
        for count, predictions in found.items():
            predictions += refined(data.rows(held), count, prior)
    rows = [
        {"labels": count, "test": kind, **summary(chosen), **spread(chosen)}
        for count, predictions in found.items()
        for kind, chosen in by_kind(predictions).items()
    ]
    save("benchmark_folds", pd.DataFrame(rows))


def liquids() -> None:
    """Labels come from the first snapshots of each test set, and those are then left out."""
    small, large, kcp = (
        koopnet.load_dataset(path, pretrained_descriptor())
        for path in ("water8", run("water32"), "h2o-liquid")
    )
    cases = {
        "water32 after water8": (large.select([0]), large.split(3)[1], [small.split(10)[0]]),
        "water32": (large.select([0]), large.split(3)[1], []),
        "water8": (*small.split(10), []),
        "h2o-liquid": (*kcp.split(4), []),
    }
    rows = [
        {
            "test": name,
            "labels": count,
            **summary(suggested(pool, count, others, held_out()).estimate(test)),
        }
        for name, (pool, test, others) in cases.items()
        for count in (0, 8, 48)
    ]
    shipped = koopnet.load_model("pretrained").estimate(kcp.split(4)[1])
    rows.append({"test": "h2o-liquid, by the shipped model", "labels": 0, **summary(shipped)})
    save("pretrained_liquids", pd.DataFrame(rows))


if __name__ == "__main__":
    for study in sys.argv[1:] or ["folds", "learners", "labels", "liquids"]:
        globals()[study]()
