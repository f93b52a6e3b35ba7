"""Train the pretrained model, and measure it on materials that it has not seen.

Usage: python -m experiments.pretraining.network [ship] [learners] [labels] [validation] [liquids].
``ship`` trains on the whole corpus, and the others use a network that saw only the benchmark's
training split.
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


def labels() -> None:
    """Each test material gets its own labels, from any of its forms."""
    test, rows = split("test"), []
    for count in (0, 2, 8):
        found = refined(test, count, held_out())
        kinds = {
            "all": found,
            "molecules": [p for p in found if p.info.name.endswith(("molecule", "boxed"))],
            "condensed": [p for p in found if not p.info.name.endswith(("molecule", "boxed"))],
            **{
                name: [p for p in found if p.info.composition == name] for name in ("H2O", "CsI3Sn")
            },
        }
        rows += [{"labels": count, "test": kind, **summary(p)} for kind, p in kinds.items()]
    save("benchmark_labels", pd.DataFrame(rows))


def validation() -> None:
    """The same on a fifth of the training materials, where the design was chosen."""
    data = split("train")
    fifth = [zlib.crc32(f"{info.composition}v".encode()) % 5 == 0 for info in data.snapshots]
    held = torch.tensor(fifth)[data.snapshot]
    prior, test = trained_on(data.rows(~held), "validation"), data.rows(held)
    rows = [{"labels": count, **summary(refined(test, count, prior))} for count in (0, 8)]
    save("benchmark_validation", pd.DataFrame(rows))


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
    for study in sys.argv[1:] or ["learners", "labels", "validation", "liquids"]:
        globals()[study]()
