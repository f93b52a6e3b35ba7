"""Networks for one kind of input, and the errors that they make. Energies are in eV."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.descriptors.polarization.surroundings import BULK
from koopnet.models.base import standardize, standardizer
from koopnet.models.folds import family_folds
from koopnet.models.learners import perceptrons
from koopnet.models.learners.process import rows_of
from koopnet.models.pretrained import residuals
from koopnet.models.pretrained.matched import ResponseInputs
from koopnet.models.pretrained.shift import DensityInputs, open_shell_of
from koopnet.models.uncertainty.novelty import distances_from, fit_references
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.progress import progress

FOLDS = 5
_BATCH, _LEARNING_RATE = 256, 5e-3
# On the standardized inputs. Those of the bulk single a material out, and so invite rote learning.
_NOISE, _BULK_NOISE = 0.05, 1.0
_DECAY = {"bias": 0, "weight": 1, "linear": 4}  # in units of the weight decay
_DIELECTRIC = 0.3  # the weight of the image correction's error in the loss
# Open shells are too few to set the errors' scales, and err by this much more than those say.
_OPEN_SHELL, _POLARIZED = 0.5, 0.02  # the second is the spin polarization from which that holds
_SMALL = 0.02  # eV; the loss is the absolute error beyond it

Inputs = DensityInputs | ResponseInputs


class Training(NamedTuple):
    """The arguments of :class:`RelaxationNetwork`."""

    width: int
    repeats: int
    epochs: int
    weight_decay: float
    seed: int


@dataclass(frozen=True, eq=False)
class NetworkEnsemble:
    """Networks that each leave a fifth of the materials out.

    Their errors on those set the scales.
    """

    kind: type[Inputs]
    state: dict[str, Tensor]

    @classmethod
    def fitted(
        cls, kind: type[Inputs], data: OrbitalDataset, training: Training
    ) -> "NetworkEnsemble":
        inputs, held = kind.of(data), family_folds(data, FOLDS)
        state = standardizer(inputs.features) | {"open_shells": data.spin.any()}
        seen = ~held.repeat_interleave(training.repeats, 0)
        with torch.enable_grad():
            state |= train(
                data, inputs._replace(features=standardize(inputs.features, state)), seen, training
            )
        state["methods"] = residuals.method_numbers(data).unique()

        ensemble = cls(kind, state)
        members = ensemble._members(inputs)
        variance, mean = ((x * held).sum(0) for x in torch.var_mean(members, dim=1))
        points = ensemble._points(data, inputs, mean, variance)
        state["scales"] = residuals.fit_scales(points, data.alphas * inputs.unscreened - mean)
        references = fit_references(points.features, data.materials())
        state |= {f"familiar.{key}": value for key, value in references.items()}
        return ensemble

    def predict(self, data: OrbitalDataset) -> Tensor:
        """The screened shifts, (n,)."""
        return self.by_fold(data).mean(0)

    def by_fold(self, data: OrbitalDataset) -> Tensor:
        """The screened shifts (folds, n), from the networks that left each fold out."""
        return self._members(self._inputs(data)).mean(1)

    def covariance(self, data: OrbitalDataset) -> Tensor:
        """The covariance (n, n) of the errors in the screened shifts."""
        points = self.points(data)
        return residuals.PROCESS.kernel(points, points)(self.state["scales"])

    def novelty(self, data: OrbitalDataset, also: Tensor | None = None) -> Tensor:
        """The novelty (n,).

        ``also`` are the features of further :meth:`points` that are familiar.
        """
        known = self.state["familiar.points"]
        known = known if also is None else torch.cat([known, also.to(known)])
        features = standardize(self._inputs(data).features, self.state)
        return distances_from(known, features) / self.state["familiar.radius"]

    def points(self, data: OrbitalDataset) -> residuals.Points:
        """What the errors of these orbitals depend on."""
        members = self._members(inputs := self._inputs(data))
        variances = members.var(1) if len(data) else members[:, 0]  # torch warns of an empty one
        points = self._points(data, inputs, members.mean((0, 1)), variances.mean(0))
        near = open_shell_of(data).column("open_shell", "near spin polarization")
        wider = 1 + _OPEN_SHELL * (near / _POLARIZED).tanh()
        return points._replace(
            relaxation=points.relaxation * wider, variance=points.variance * wider**2
        )

    def _inputs(self, data: OrbitalDataset) -> Inputs:
        if data.spin.any() and not self.state.get("open_shells"):
            raise KoopnetError("it is spin-polarized, and this model knows closed shells only")
        return self.kind.of(data, self._is_current)

    @property
    def _is_current(self) -> bool:
        """Earlier checkpoints keep their predictions, and so heed neither spin nor the cutoff."""
        return "open_shells" in self.state

    def _members(self, inputs: Inputs) -> Tensor:
        """Each network's screened shifts, (folds, repeats, n)."""
        x = standardize(inputs.features, self.state).to(inputs.features)
        return inputs.shifts(self.state, x)[0].unflatten(0, (FOLDS, -1))

    def _points(
        self, data: OrbitalDataset, inputs: Inputs, mean: Tensor, variance: Tensor
    ) -> residuals.Points:
        return residuals.Points.of(
            data,
            standardize(inputs.features, self.state),
            (inputs.frozen + inputs.madelung - mean).abs(),
            variance,
            inputs.madelung + inputs.image_per_eps,
            self.state["methods"],
            self._is_current,
        )


def train(
    data: OrbitalDataset, inputs: Inputs, seen: Tensor, training: Training
) -> dict[str, Tensor]:
    """The layers, from standardized ``inputs``. ``seen`` (members, n) is what each one learns."""
    generator, count = torch.Generator().manual_seed(training.seed), len(seen)
    layers = {}
    for name, widths in inputs.sizes(training.width).items():
        gains = [1.0] * (len(widths) - 2) + [0.1]  # so that the output starts near zero
        layers[f"{name}.linear"] = torch.zeros(count, widths[0], widths[-1])
        layers |= perceptrons.initial_layers(count, widths, gains, generator, f"{name}.")
    layers = {key: value.to(seen.device).requires_grad_() for key, value in layers.items()}
    groups = [
        {
            "params": [value for key, value in layers.items() if kind in key],
            "weight_decay": factor * training.weight_decay,
        }
        for kind, factor in _DECAY.items()
    ]
    optimizer = torch.optim.AdamW(groups, _LEARNING_RATE, fused=True)
    steps = training.epochs * math.ceil(len(data) / _BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, _LEARNING_RATE, steps + 20, pct_start=0.1
    )

    targets = (data.alphas * inputs.unscreened).float()
    # A large snapshot says more than a small one, but not in proportion.
    weights = seen * data.snapshot.bincount()[data.snapshot].rsqrt()
    inputs, weights = type(inputs)(*(x.float() for x in inputs)), weights / weights.mean()
    spread = torch.full(inputs.features.shape[1:], _NOISE)
    spread[-len(BULK) :] = _BULK_NOISE
    for _ in progress(range(training.epochs), "Epochs"):
        # Drawn on the CPU, so that a seed means the same on every device, and sent once an epoch.
        order = torch.randperm(len(data), generator=generator)
        draws = [torch.randn(len(r), len(spread), generator=generator) for r in order.split(_BATCH)]
        sent = (x.to(seen.device).split(_BATCH) for x in (order, spread * torch.cat(draws)))
        for rows, noise in zip(*sent, strict=True):
            batch = rows_of(inputs, rows)
            shifts, image = batch.shifts(layers, batch.features + noise)
            losses = _soft_absolute(shifts - targets[rows]) + _DIELECTRIC * _soft_absolute(image)
            optimizer.zero_grad()
            (losses * weights[:, rows]).mean(1).sum().backward()
            optimizer.step()
            schedule.step()
    return {key: value.detach() for key, value in layers.items()}


def _soft_absolute(errors: Tensor | float) -> Tensor | float:
    return (errors**2 + _SMALL**2) ** 0.5
