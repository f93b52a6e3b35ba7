"""A trained learner with all that it needs to be used elsewhere, and its checkpoint."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from koopnet.core.devices import pick_device, widest_float
from koopnet.core.errors import KoopnetError, warn
from koopnet.core.files import PathLike, as_path, reading
from koopnet.core.snapshot import Snapshot
from koopnet.core.tensor_files import load_tensors, save_tensors
from koopnet.core.version import __version__
from koopnet.data import OrbitalDataset, Resources, featurize
from koopnet.data.dataset import Part, decode_parts, encode_parts
from koopnet.descriptors import Composite, Descriptor
from koopnet.models.base import Learner, labelled
from koopnet.models.bayesian import BayesianLinear
from koopnet.models.folds import held_out_predictions
from koopnet.models.novelty import fit_novelty, novelty
from koopnet.models.prediction import Prediction


@dataclass(eq=False, repr=False)
class Model:
    """Made by :func:`train` or :func:`load_model`."""

    learner: Learner
    parts: Sequence[Part]
    provenance: dict[str, Any]
    references: dict[str, Tensor]  # the training orbitals that novelty is measured from
    errors: Tensor  # (2,), for occupied and empty orbitals, if the learner has no covariance
    device: torch.device

    @property
    def descriptor(self) -> Composite:
        return Composite([Descriptor.from_settings(part.settings) for part in self.parts])

    @property
    def geometries(self) -> set[str]:
        """The hashes of the training snapshots' geometries."""
        return {entry["geometry_id"] for entry in self.provenance["snapshots"]}

    def predict(self, source: Snapshot | OrbitalDataset) -> Tensor:
        """α, (n,). Any ab initio values in ``source`` are ignored."""
        return self.learner.predict(self.prepare(source).to(self.device)).cpu().double()

    def estimate(self, source: Snapshot | OrbitalDataset) -> list[Prediction]:
        """For each snapshot, α and the spectrum with their uncertainty."""
        predictions = []
        for data in self.prepare(source).by_snapshot():
            alphas = self.learner.predict(data.to(self.device)).cpu().double()
            if not alphas.isfinite().all():
                raise KoopnetError(f"{data.snapshots[0].name}: the predicted α is not finite")
            scores, none = novelty(self.references, data), torch.zeros_like(data.occupied)
            predictions.append(Prediction(data, alphas, self.covariance(data), scores, none))
        return predictions

    def covariance(self, data: OrbitalDataset) -> Tensor:
        """(n, n), of the errors in α of prepared data."""
        if (own := self.learner.covariance(data.to(self.device))) is not None:
            return own.cpu().double()
        return self.errors[(~data.occupied).long()].square().diag()

    def prepare(self, source: Snapshot | OrbitalDataset) -> OrbitalDataset:
        """The features that this model takes."""
        if isinstance(source, Snapshot):
            self.check_fits([source])
            source = featurize(
                [source], self.descriptor, Resources(device=str(self.device), cache=False)
            )
        trained_on = {entry["source"] for entry in self.provenance["snapshots"]}
        others = {info.source for info in source.snapshots} - trained_on - {"unknown"}
        if others and trained_on and "unknown" not in trained_on:
            warn(
                f"the model was trained on {', '.join(sorted(trained_on))} data, and this is "
                f"{', '.join(sorted(others))} data. α differs between engines and functionals."
            )
        return source.with_parts(self.parts)

    def check_fits(self, snapshots: Sequence[Snapshot]) -> None:
        descriptor = self.descriptor
        for snapshot in snapshots:
            if not descriptor.fits(snapshot):
                raise KoopnetError(
                    "the model's descriptor uses the engine's uncoupled response, "
                    f"which {snapshot.name} lacks. "
                    "Train with descriptor=densities for data from elsewhere."
                )

    def save(self, path: PathLike) -> None:
        if not self.learner.can_save:
            raise KoopnetError(
                "a scikit-learn regressor gets no checkpoint, since nothing is pickled"
            )
        header = {
            "learner": self.learner.settings(),
            "descriptor": encode_parts(self.parts),
            "provenance": self.provenance,
        }
        tensors = {f"learner.{key}": value for key, value in self.learner.state.items()}
        tensors |= {f"novelty.{key}": value for key, value in self.references.items()}
        save_tensors(as_path(path), "checkpoint", header, tensors | {"errors": self.errors})


def train(data: OrbitalDataset, learner: Learner | None = None, device: str = "cpu") -> Model:
    """Fit a copy of ``learner``, by default the Bayesian one, to the labelled orbitals."""
    learner = learner or BayesianLinear()
    where = device_for(learner, device)
    return fit_model(
        data, learner, device, lambda: held_out_predictions(learner, labelled(data).to(where))
    )


def fit_model(
    data: OrbitalDataset, learner: Learner, device: str, held_out: Callable[[], Tensor]
) -> Model:
    """``held_out`` cross-validates α, for the error bars of a learner that has none of its own."""
    data = data if learner.has_prior else labelled(data)
    known = data.labelled()
    if len(sources := {info.source for info in known.snapshots} - {"unknown"}) > 1:
        raise KoopnetError(
            f"labels from {' and '.join(sorted(sources))} do not belong in one model"
        )
    where = device_for(learner, device)
    local = data.to(where)
    fitted = copy.deepcopy(learner).fit(local)
    has_covariance = fitted.covariance(local.rows(slice(1))) is not None
    errors = (
        torch.zeros(2, dtype=torch.float64) if has_covariance else _typical_errors(held_out, local)
    )
    entries = zip(known.snapshots, known.snapshot.bincount().tolist(), strict=True)
    provenance = {
        "koopnet": __version__,
        "torch": str(torch.__version__),
        "snapshots": [
            {
                "name": info.name,
                "geometry_id": info.geometry_id,
                "source": info.source,
                "labels": count,
            }
            for info, count in entries
        ],
    }
    # The engine's estimate holds for an orbital whether or not one like it has a label.
    familiar = data if "estimate" in data.groups else known
    return Model(fitted, data.parts, provenance, fit_novelty(familiar), errors, where)


def load_model(path: PathLike, device: str = "cpu") -> Model:
    """Open a checkpoint. A learner or descriptor from another package must be imported first."""
    path = as_path(path)
    path = path / "model.safetensors" if path.is_dir() else path
    where = pick_device(device)
    with reading(path, "koopnet checkpoint"):
        header, tensors = load_tensors(path, "checkpoint")
        if not all(value.isfinite().all() for value in tensors.values()):
            raise KoopnetError("holds values that are not finite")
        learner = Learner.from_settings(header["learner"])
        where = device_for(learner, str(where))

        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

        state = {
            k: v.to(widest_float(where)) if v.dtype == torch.float64 else v
            for k, v in under("learner.").items()
        }
        learner.load_state({key: value.to(where) for key, value in state.items()})
        parts = decode_parts(header["descriptor"])
        model = Model(
            learner, parts, header["provenance"], under("novelty."), tensors["errors"], where
        )
        if not {f for part in parts for f in part.features} <= set(model.descriptor.features):
            raise KoopnetError(
                "its descriptor's settings do not give the features that it was trained on"
            )
        return model


def device_for(learner: Learner, name: str) -> torch.device:
    device = pick_device(name)
    return (
        torch.device("cpu")
        if learner.needs_float64 and widest_float(device) != torch.float64
        else device
    )


def _typical_errors(held_out: Callable[[], Tensor], data: OrbitalDataset) -> Tensor:
    """The cross-validated RMS error for each filling. Failing that, the spread of α itself."""
    try:
        errors = held_out() - data.alphas
    except KoopnetError:
        errors = data.alphas - data.alphas.mean()
    both = errors.square().nanmean().nan_to_num(0.1**2)
    squares = [errors[mask].square().nanmean() for mask in (data.occupied, ~data.occupied)]
    return (
        torch.stack([torch.where(s.isnan(), both, s) for s in squares])
        .sqrt()
        .clamp(min=1e-6)
        .cpu()
        .double()
    )
