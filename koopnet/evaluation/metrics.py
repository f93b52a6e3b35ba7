"""Errors against ab initio results, through the KI Hamiltonian."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models import Learner, Model, Prediction
from koopnet.models.model import fit_model
from koopnet.models.uncertainty.prediction import edge_weights
from koopnet.models.uncertainty.suspects import Trust, check_labels, entries
from koopnet.runtime.errors import KoopnetError, warn

QUANTITIES = ("alpha", "eigenvalues_meV", "vbm_meV", "cbm_meV", "gap_meV")
LEVELS = (0.5, 0.68, 0.8, 0.9, 0.95, 0.99)

Errors = dict[str, Tensor]


def snapshot_errors(data: OrbitalDataset, alphas: Tensor) -> Errors:
    """Predicted minus ab initio for one snapshot. Energies need all α exact, and a Hamiltonian."""
    known, info, alphas = data.alphas.isfinite(), data.snapshots[0], alphas.detach()
    errors = {"alpha": (alphas - data.alphas)[known]}
    exact = data.exact_alphas()
    if (
        info.hamiltonian is None
        or int(exact.isfinite().sum()) < info.n_orbitals
        or not alphas.isfinite().all()
    ):
        return errors
    predicted, reference = (1000 * info.hamiltonian.eigenvalues(a) for a in (alphas, exact))
    errors["eigenvalues_meV"] = predicted - reference
    for name, weights in edge_weights(reference, data.occupied).items():
        own = edge_weights(predicted, data.occupied)[name]
        errors[f"{name}_meV"] = (own @ predicted - weights @ reference)[None]
    return errors


def dataset_errors(data: OrbitalDataset, alphas: Tensor) -> list[Errors]:
    pieces = alphas.detach().cpu().double().split(data.snapshot.bincount().tolist())
    return [snapshot_errors(*pair) for pair in zip(data.by_snapshot(), pieces, strict=True)]


def pooled(errors: Iterable[Errors]) -> Errors:
    lists = defaultdict(list)
    for entry in errors:
        for name, values in entry.items():
            lists[name].append(values)
    return {name: torch.cat(values) for name, values in lists.items()}


def summarize(errors: Iterable[Errors]) -> dict[str, Any]:
    """The mean and the largest absolute error of each quantity."""
    return {
        name: {"mae": float(values.abs().mean()), "max": float(values.abs().max())}
        for name, values in pooled(errors).items()
        if len(values) and values.isfinite().all()
    }


def calibration(predictions: Sequence[Prediction]) -> dict[str, list[float]]:
    """The share of true values within the central intervals of each nominal level."""
    scores = []
    for p in predictions:
        errors = snapshot_errors(p.data, p.alphas)
        stds = {"alpha": p.std[p.data.alphas.isfinite()]}
        if "eigenvalues_meV" in errors:
            stds["eigenvalues_meV"] = 1000 * p.eigenvalue_std
        if "gap_meV" in errors:
            stds["gap_meV"] = torch.tensor(1000 * p.edges()["gap"].std)
        scores.append(
            {name.removesuffix("_meV"): errors[name].abs() / std for name, std in stds.items()}
        )
    bounds = 2**0.5 * torch.tensor(LEVELS).erfinv()
    shares = {
        name: (z[:, None] <= bounds).double().mean(0).tolist() for name, z in pooled(scores).items()
    }
    return {"nominal": list(LEVELS), **shares}


def score(predictions: Sequence[Prediction]) -> dict[str, Any]:
    """The content of ``metrics.json``."""
    return summarize(snapshot_errors(p.data, p.alphas) for p in predictions) | {
        "calibration": calibration(predictions),
        "test_snapshots": [p.info.name for p in predictions],
        "flagged_snapshots": [p.info.name for p in predictions if p.flagged],
    }


def with_any_label(data: OrbitalDataset) -> OrbitalDataset:
    return data.select(data.snapshot[data.alphas.isfinite()].unique().tolist())


def unseen(model: Model, data: OrbitalDataset) -> OrbitalDataset:
    """The labelled snapshots that the model has not seen."""
    data = with_any_label(data)
    if len(data) == 0:
        raise KoopnetError("no snapshot has ab initio screening parameters to compare with")
    return leave_out(data, model.geometries)


def leave_out(test: OrbitalDataset, geometries: Set[str]) -> OrbitalDataset:
    """The data without the snapshots of a training geometry, unless that leaves none. It warns."""
    seen = [i for i, info in enumerate(test.snapshots) if info.placement in geometries]
    if not seen:
        return test
    if len(seen) == len(test.snapshots):
        warn("every test snapshot is among the training snapshots, so these errors are too low")
        return test
    names = ", ".join(test.snapshots[index].name for index in seen[:3]) + ", …" * (len(seen) > 3)
    warn(f"leaving {len(seen)} training snapshot(s) out of the test set: {names}")
    return test.select(set(range(len(test.snapshots))) - set(seen))


def evaluate(model: Model, data: OrbitalDataset, *, trust: Trust = None) -> dict[str, Any]:
    """Errors and calibration on the labelled snapshots of ``data`` that the model has not seen.

    Labels that are probably wrong count too, with a warning. ``trust`` is as in ``train``.
    """
    test = unseen(model, data)
    suspects = entries(check_labels(test, trust))
    return score(model.estimate(test)) | {"suspect_labels": suspects}


def train_and_validate(
    data: OrbitalDataset, learner: Learner, device: str
) -> tuple[Model, dict[str, Any]]:
    """A model, and its errors on held-out training snapshots or materials if there are enough."""
    model, validation = fit_model(data, learner, device)
    try:
        known = validation.data.to(torch.device("cpu"))
        return model, summarize(dataset_errors(known, validation.alphas())) if len(known) else {}
    except KoopnetError:
        return model, {}


def objective(errors: Mapping[str, Any]) -> float:
    """The mean error in the eigenvalues or, without Hamiltonians, in α."""
    return float(errors.get("eigenvalues_meV", errors.get("alpha", {"mae": "inf"}))["mae"])
