"""A trained learner with all that it needs to be used elsewhere, and its checkpoint."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from koopnet.core.snapshot import Snapshot, placement
from koopnet.data import OrbitalDataset, Resources, featurize
from koopnet.data.dataset import Part, decode_parts, encode_parts, parts_of
from koopnet.descriptors import Composite, Descriptor
from koopnet.models.base import Learner, labelled
from koopnet.models.folds import CrossValidation, has_many_materials
from koopnet.models.learners.bayesian import BayesianLinear
from koopnet.models.uncertainty.error_model import State, error_covariance, fit_errors
from koopnet.models.uncertainty.novelty import fit_novelty, novelty
from koopnet.models.uncertainty.prediction import Prediction
from koopnet.models.uncertainty.provenance import as_other_revision, method_change, provenance_of
from koopnet.models.uncertainty.suspects import Trust, without_suspects
from koopnet.runtime.devices import pick_device, widest_float
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.files import PathLike, as_path, reading
from koopnet.storage.tensor_files import load_tensors, save_tensors

PRETRAINED = Path(__file__).with_name("pretrained.safetensors")
_CPU = torch.device("cpu")


@dataclass(eq=False, repr=False)
class Model:
    """A trained learner with its error bars, from :func:`train` or :func:`load_model`."""

    learner: Learner
    parts: Sequence[Part]
    provenance: dict[str, Any]
    references: dict[str, Tensor]  # the training orbitals that novelty is measured from
    errors: Tensor  # (2,), the cross-validated ones in α of occupied and empty orbitals
    device: torch.device
    error_models: dict[str, State] = field(default_factory=dict)  # for seen and unseen materials

    @property
    def descriptor(self) -> Composite:
        """The one that gives this model's features."""
        return Composite([Descriptor.from_settings(part.settings) for part in self.parts])

    @property
    def geometries(self) -> set[str]:
        """The hashes of the training snapshots' geometries."""
        return {placement(entry["geometry_id"]) for entry in self.provenance["snapshots"]}

    def predict(self, source: Snapshot | OrbitalDataset) -> Tensor:
        """α, (n,), on the CPU. Any ab initio values in ``source`` are ignored.

        It carries the gradients of the source's densities, cell or features.
        """
        return self.learner.predict(self.prepare(source).to(self.device)).cpu().double()

    def estimate(self, source: Snapshot | OrbitalDataset) -> list[Prediction]:
        """Each snapshot's α and spectrum, with their uncertainty.

        α and the eigenvalues carry gradients as in :meth:`predict`. Error bars carry none.
        """
        whole, predictions = self.prepare(source), []
        local, sizes = whole.to(self.device), whole.snapshot.bincount().tolist()
        if not sizes:
            return []
        every = self.learner.predict(local).cpu().double()
        whole, local = whole.to(_CPU).detach(), local.detach()
        if (scores := self.learner.novelty(local)) is None:
            scores = novelty(self.references, local)
        columns = whole.by_snapshot(), every.split(sizes), scores.cpu().double().split(sizes)
        for data, alphas, own in zip(*columns, strict=True):
            if not alphas.isfinite().all():
                raise KoopnetError(f"{data.snapshots[0].name}: the predicted α is not finite")
            # Only a learner that was made for any code allows for the change in its error bars.
            foreign = bool(self.method_changes(data)) and self.learner.descriptor() is None
            uncertainty = self.covariance(data), own, torch.zeros_like(data.occupied)
            predictions.append(Prediction(data, alphas, *uncertainty, foreign))
        return predictions

    def covariance(self, data: OrbitalDataset) -> Tensor:
        """The covariance (n, n) of the errors in α of prepared data."""
        own = self.learner.covariance(data.to(self.device))
        own = None if own is None else own.cpu().double()
        if not (states := self.error_models):
            return self.errors[(~data.occupied).long()].square().diag() if own is None else own
        if len(states) == 1:
            return error_covariance(next(iter(states.values())), data, own)
        trained = {entry["composition"] for entry in self.provenance["snapshots"]}
        seen = torch.tensor([info.composition in trained for info in data.snapshots])[data.snapshot]
        masks = {"seen": seen[:, None] & seen, "unseen": ~(seen[:, None] | seen)}
        blocks = (error_covariance(states[k], data, own) * m for k, m in masks.items() if m.any())
        return functools.reduce(torch.add, blocks)

    def prepare(self, source: Snapshot | OrbitalDataset) -> OrbitalDataset:
        """The features that this model takes."""
        if isinstance(source, Snapshot):
            self.check_fits([source])
            source = featurize(
                [source], self.descriptor, Resources(device=str(self.device), cache=False)
            )
        for change in self.method_changes(source):
            warn(change)
        return source.with_parts(self.parts)

    def method_changes(self, data: OrbitalDataset) -> list[str]:
        """One sentence for each code, functional or cutoff that the model was not trained on."""
        prior, own = self.provenance.get("prior", {}), self.provenance["snapshots"]
        trained = own or prior.get("methods", [])
        distinct = list({(info.source, info.numerics): info for info in data.snapshots}.values())
        if self.learner.is_general and not (prior and own):  # unless labels have refined it
            distinct = [
                info for info in distinct if method_change(trained, as_other_revision(info))
            ]
        return [change for info in distinct if (change := method_change(trained, info))]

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
        """Write a checkpoint, which :func:`load_model` opens."""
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
        for regime, state in self.error_models.items():
            tensors |= {f"{regime}.{key}": value for key, value in state.items()}
        save_tensors(as_path(path), "checkpoint", header, tensors | {"errors": self.errors})


def train(
    data: OrbitalDataset,
    learner: Learner | None = None,
    device: str = "cpu",
    *,
    trust: Trust = None,
) -> Model:
    """Fit a copy of ``learner``, by default the Bayesian one, to the labelled orbitals.

    Labels that are probably wrong are left out, with a warning. To keep them, ``trust`` is
    ``"all"``, or names them as the warning does.
    """
    return fit_model(without_suspects(data, trust)[0], learner or BayesianLinear(), device)[0]


def fit_model(data: OrbitalDataset, learner: Learner, device: str) -> tuple[Model, CrossValidation]:
    """A model, and the folds behind its error bars.

    Those that were not needed are not fitted yet.
    """
    if (own := learner.descriptor()) is not None:
        data = data.with_parts(parts_of(own.parts))
    data = (data if learner.has_prior else labelled(data)).to(_CPU).detach()
    known, where = data.labelled(), device_for(learner, device)
    provenance, local = provenance_of(known), data.to(where)
    fitted = copy.deepcopy(learner).fit(local)
    validation = CrossValidation(learner, local.labelled(), has_many_materials(known))

    error_models: dict[str, State] = {}
    if not learner.knows_common_errors:
        has_covariance = fitted.covariance(local.rows(slice(1))) is not None
        materials = len({info.composition for info in known.snapshots})
        regimes = {
            "seen": materials < len(known.snapshots) or materials == 1,
            "unseen": materials > 1,
        }
        for regime in (name for name, applies in regimes.items() if applies):
            folds = validation
            if validation.by_material != (regime == "unseen"):
                folds = CrossValidation(learner, validation.data, regime == "unseen")
            error_models[regime] = fit_errors(folds, has_covariance)
    # The engine's estimate holds for an orbital whether or not one like it has a label.
    familiar = data if "estimate" in data.groups else known
    references = fit_novelty(familiar) if fitted.novelty(local.rows(slice(1))) is None else {}
    errors = next((s["errors"] for s in error_models.values()), torch.zeros(2).double())
    provenance |= fitted.provenance()
    model = Model(fitted, data.parts, provenance, references, errors, where, error_models)
    return model, validation


def load_model(path: PathLike, device: str = "cpu") -> Model:
    """Open a checkpoint, or with ``"pretrained"`` the one for all materials that koopnet ships.

    A learner or descriptor from another package must be imported first.
    """
    given = as_path(path)
    path = given / "model.safetensors" if given.is_dir() else given
    if str(given) == "pretrained" and not path.exists():
        path = PRETRAINED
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
        errors = {regime: state for regime in ("seen", "unseen") if (state := under(f"{regime}."))}
        stored = header["provenance"], under("novelty."), tensors["errors"]
        model = Model(learner, parts, *stored, where, errors)
        if not {f for part in parts for f in part.features} <= set(model.descriptor.features):
            raise KoopnetError(
                "its descriptor's settings do not give the features that it was trained on"
            )
        return model


def device_for(learner: Learner, name: str) -> torch.device:
    device = pick_device(name)
    too_narrow = learner.needs_float64 and widest_float(device) != torch.float64
    return torch.device("cpu") if too_narrow else device
