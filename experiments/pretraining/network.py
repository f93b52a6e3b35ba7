"""Train the pretrained model, and measure it on materials that it has not seen.

Usage: python -m experiments.pretraining.network [ship] [folds] [liquids] [codes] [learners].
``ship`` trains on the whole corpus, and ``codes`` tries that model on runs of other codes.
``folds`` and ``liquids`` use networks that each lack a fifth of the corpus. Those are kept in
``outputs/folds``: delete that folder after a change.
"""

import itertools
import sys
import tarfile
import tempfile
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch

import koopnet
from experiments.pretraining.dataset import FOLDS, fold_of, folds_of
from experiments.study import DEFAULT, HERE, RECIPE, run, save
from koopnet import models
from koopnet.data import OrbitalDataset
from koopnet.descriptors import pretrained_descriptor
from koopnet.evaluation.metrics import score
from koopnet.evaluation.selection import rank_orbitals
from koopnet.models.model import PRETRAINED
from koopnet.runtime.progress import progress

warnings.filterwarnings("ignore", "the model was trained on", koopnet.KoopnetWarning)


def without_fold(fold: int) -> models.Pretrained:
    if not (path := HERE.parent / "outputs/folds" / f"{fold}.safetensors").exists():
        data = koopnet.load_dataset("corpus")
        koopnet.train(data.rows(folds_of(data) != fold), models.RelaxationNetwork()).save(path)
    return models.Pretrained(str(path))


def both_inputs(data: OrbitalDataset) -> dict[str, OrbitalDataset]:
    kept = torch.tensor([feature.group != "transitions" for feature in data.columns])
    return {"densities": replace(data, features=data.features * kept), "response": data}


def summary(predictions: list[models.Prediction]) -> dict[str, float]:
    metrics = score(predictions)
    table = metrics["calibration"]
    covered = {k: v[table["nominal"].index(0.95)] for k, v in table.items() if k != "nominal"}
    return {
        "snapshots": len(predictions),
        "flagged": len(metrics["flagged_snapshots"]),
        **{k: metrics[k]["mae"] for k in ("alpha", "eigenvalues_meV", "gap_meV") if k in metrics},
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


def ship() -> None:
    koopnet.train(koopnet.load_dataset("corpus"), models.RelaxationNetwork()).save(PRETRAINED)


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
        "network": models.RelaxationNetwork(),
    }
    data = koopnet.load_dataset("benchmark")
    training, test = (
        data.select(i for i, info in enumerate(data.snapshots) if info.split == name)
        for name in ("train", "test")
    )
    rows = [
        {"model": name, **summary(koopnet.train(training, learner).estimate(test))}
        for name, learner in chosen.items()
    ]
    save("benchmark", pd.DataFrame(rows))


def kind(prediction: models.Prediction) -> str:
    if prediction.data.spin.any():
        return "open shells"
    return "molecules" if prediction.info.name.endswith(("molecule", "boxed")) else "condensed"


def spread(found: list[models.Prediction]) -> dict[str, float]:
    """Of the mean eigenvalue error over the materials, each of which counts once."""
    groups = itertools.groupby(sorted(found, key=composition), composition)
    errors = pd.Series([score(list(own))["eigenvalues_meV"]["mae"] for _, own in groups])
    worst = errors.nlargest(max(1, round(len(errors) / 10))).mean()
    return {"materials": len(errors), "median": errors.median(), "worst_tenth": worst}


def composition(prediction: models.Prediction) -> str:
    return prediction.info.composition


def folds() -> None:
    """Each material gets its own labels, from any of its forms."""
    data, found = koopnet.load_dataset("corpus"), defaultdict(list)
    priors, materials = list(map(without_fold, range(FOLDS))), data.materials()
    for number in progress(materials.unique(), "Materials"):
        own = data.rows(materials == number)
        prior = priors[fold_of(own.snapshots[0].composition)]
        for (inputs, test), count in itertools.product(both_inputs(own).items(), (0, 8)):
            for p in suggested(test, count, [], prior).estimate(test):
                found["all", inputs, count].append(p)
                found[kind(p), inputs, count].append(p)
    rows = [
        dict(zip(("test", "inputs", "labels"), key, strict=True)) | summary(own) | spread(own)
        for key, own in sorted(found.items())
    ]
    save("pretrained_folds", pd.DataFrame(rows))


def liquids() -> None:
    """Labels come from the first snapshots of each test set, and those are then left out."""
    small, large, kcp = (
        koopnet.load_dataset(path, pretrained_descriptor())
        for path in ("water8", run("water32"), "h2o-liquid")
    )
    rows, prior = [], without_fold(fold_of("H2O"))
    cases = {"h2o-liquid": ("densities", *kcp.split(4), [])}
    water = {name: (own.select([0]), own.split(3)[1]) for name, own in both_inputs(large).items()}
    cases |= {f"water32, {name}": (name, *own, []) for name, own in water.items()}
    cases["water32 after water8"] = "densities", *water["densities"], [small.split(10)[0]]
    for (name, (inputs, pool, test, others)), count in itertools.product(cases.items(), (0, 8, 48)):
        found = suggested(pool, count, others, prior).estimate(test)
        rows.append(
            {"test": name.split(",")[0], "inputs": inputs, "labels": count, **summary(found)}
        )
    save("pretrained_liquids", pd.DataFrame(rows))


def codes() -> None:
    """The shipped model with no label, on the real runs of kcp.x and kcw.x that the tests use."""
    model, rows = koopnet.load_model("pretrained"), []
    runs = "h2o-orthorhombic", "o2-spin-polarized", "dfpt/si", "dfpt/diamond"
    with tempfile.TemporaryDirectory() as scratch:
        for name in {one.partition("/")[0] for one in runs}:
            with tarfile.open(HERE.parent / "tests/data" / f"{name}.tar.xz") as archive:
                archive.extractall(scratch, filter="data")
        for name in ("h2o-liquid", "h2o-kcp", *runs):
            path = Path(scratch, name) if name in runs else name
            found = model.estimate(koopnet.load_dataset(path, model.descriptor))
            expected = sum(p.expected_error_meV for p in found) / len(found)
            rows.append({"run": name, **summary(found), "expected_meV": expected})
    save("pretrained_codes", pd.DataFrame(rows))


if __name__ == "__main__":
    for study in sys.argv[1:] or ["folds", "liquids", "codes", "learners"]:
        globals()[study]()
