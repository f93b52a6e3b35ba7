"""The learner behind the pretrained model: it corrects a model medium, for any material."""

import math
from typing import Self

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError, check_number
from koopnet.core.progress import progress
from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite, pretrained_descriptor
from koopnet.models.base import Learner, labelled, standardize, standardizer
from koopnet.models.folds import MANY_MATERIALS, folds, has_many_materials
from koopnet.models.learners import perceptrons
from koopnet.models.learners.process import rows_of
from koopnet.models.pretrained import residuals
from koopnet.models.pretrained.shift import Orbitals
from koopnet.models.uncertainty.novelty import distances_from, fit_references

_FOLDS = 5
_BATCH, _LEARNING_RATE = 256, 5e-3
_NOISE = 0.03  # on the standardized inputs
_DIELECTRIC = 0.3  # the weight of the image correction's error in the loss
_SMALL = 0.02  # eV; the loss is the absolute error beyond it


class RelaxationNetwork(Learner):
    """Learns the infinite material's relaxation around an orbital, and its ε∞.

    It does so by tuning the strength of model media. The cell's size and the code's convention then
    enter in closed form. Each network of the ensemble leaves a fifth of the materials out, and
    its errors on those set the error bars.

    Args:
        width: Of the two hidden layers.
        repeats: The networks for each fifth.
        epochs: How long they train.
        weight_decay: AdamW's.
        seed: Sets the initial weights, the order of the batches and the noise on the inputs.
    """

    knows_common_errors = needs_many_materials = is_general = True

    def __init__(
        self,
        width: int = 64,
        repeats: int = 4,
        epochs: int = 100,
        weight_decay: float = 0.5,
        seed: int = 0,
    ) -> None:
        for name, value, least in (
            ("width", width, 4),
            ("repeats", repeats, 2),
            ("epochs", epochs, 1),
        ):
            check_number(f"model.{name}", value, least, whole=True)
        check_number("model.weight_decay", weight_decay, 0, 100)
        self.width, self.repeats, self.epochs = width, repeats, epochs
        self.weight_decay, self.seed = weight_decay, seed

    def descriptor(self) -> Composite:
        return pretrained_descriptor()

    def fit(self, data: OrbitalDataset) -> Self:
        inputs = Orbitals.of(data := labelled(data))
        if not has_many_materials(data):
            raise KoopnetError(
                f"the network needs labels of at least {MANY_MATERIALS} materials. "
                "For fewer, use model=pretrained."
            )
        held = torch.stack(list(folds(data, _FOLDS, by_material=True)))
        self.state = standardizer(inputs.features)
        with torch.enable_grad():
            self.state |= self._train(data, inputs, ~held.repeat_interleave(self.repeats, 0))

        members = inputs.screened(*self._outputs(inputs, self.state)).unflatten(0, (_FOLDS, -1))
        variance, mean = ((x * held).sum(0) for x in torch.var_mean(members, dim=1))
        self.state["methods"] = residuals.method_numbers(data).unique()
        points = self._points(data, inputs, mean, variance)
        self.state["scales"] = residuals.fit_scales(points, data.alphas * inputs.unscreened - mean)
        references = fit_references(points.features, data.materials())
        self.state |= {f"familiar.{key}": value for key, value in references.items()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        inputs = Orbitals.of(data)
        return inputs.screened(*self._outputs(inputs, self.state)).mean(0) / inputs.unscreened

    def covariance(self, data: OrbitalDataset) -> Tensor:
        points, unscreened = self.points(data), data.column("shifts", "unscreened")
        return residuals.PROCESS.kernel(points, points)(self.state["scales"]) / unscreened.outer(
            unscreened
        )

    def novelty(self, data: OrbitalDataset, also: Tensor | None = None) -> Tensor:
        """``also`` are the features of further :meth:`points` that are familiar."""
        known = self.state["familiar.points"]
        known = known if also is None else torch.cat([known, also.to(known)])
        features = standardize(Orbitals.of(data).features, self.state)
        return distances_from(known, features) / self.state["familiar.radius"]

    def points(self, data: OrbitalDataset) -> residuals.Points:
        """What the errors of these orbitals depend on."""
        inputs = Orbitals.of(data)
        members = inputs.screened(*self._outputs(inputs, self.state)).unflatten(0, (_FOLDS, -1))
        squares = (members - members.mean(1, keepdim=True)).square().sum(1).mean(0)
        return self._points(data, inputs, members.mean((0, 1)), squares / (members.shape[1] - 1))

    def _points(
        self, data: OrbitalDataset, inputs: Orbitals, mean: Tensor, variance: Tensor
    ) -> residuals.Points:
        return residuals.Points.of(
            data,
            standardize(inputs.features, self.state),
            (inputs.frozen + inputs.madelung - mean).abs(),
            variance,
            inputs.madelung + inputs.image_per_eps,
            self.state["methods"],
        )

    def _outputs(
        self, inputs: Orbitals, layers: dict[str, Tensor], noise: Tensor | float = 0
    ) -> tuple[Tensor, Tensor]:
        """Each member's relaxation in eV and 1/ε∞, both (members, n)."""
        x = standardize(inputs.features, self.state).to(inputs.features) + noise
        bulk = x[:, -layers["bulk.linear"].shape[1] :]
        own, far = (
            perceptrons.forward(layers, x, "own."),
            perceptrons.forward(layers, bulk, "bulk."),
        )
        return inputs.relaxation(own), inputs.inverse_eps(far)

    def _train(self, data: OrbitalDataset, inputs: Orbitals, seen: Tensor) -> dict[str, Tensor]:
        """``seen`` (members, n) says which orbitals each member learns from."""
        generator, count = torch.Generator().manual_seed(self.seed), len(seen)
        sizes = {
            "own": [inputs.features.shape[1], self.width, self.width, 4],
            "bulk": [sum(feature.group == "bulk" for feature in data.columns), self.width // 4, 1],
        }
        layers = {}
        for name, widths in sizes.items():
            gains = [1.0] * (len(widths) - 2) + [0.1]  # so that the output starts near zero
            layers[f"{name}.linear"] = torch.zeros(count, widths[0], widths[-1])
            layers |= perceptrons.initial_layers(count, widths, gains, generator, f"{name}.")
        layers = {key: value.to(seen.device).requires_grad_() for key, value in layers.items()}
        groups = [
            {"params": [value], "weight_decay": self.weight_decay * ("weight" in key)}
            for key, value in layers.items()
        ]
        optimizer = torch.optim.AdamW(groups, _LEARNING_RATE)
        steps = self.epochs * math.ceil(len(data) / _BATCH)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, _LEARNING_RATE, steps + 20, pct_start=0.1
        )

        targets = (data.alphas * inputs.unscreened).float()
        # A large snapshot says more than a small one, but not in proportion.
        weights = seen * data.snapshot.bincount()[data.snapshot].rsqrt()
        inputs, weights = Orbitals(*(x.float() for x in inputs)), weights / weights.mean()
        for _ in progress(range(self.epochs), "Epochs"):
            for rows in torch.randperm(len(data), generator=generator).split(_BATCH):
                batch = rows_of(inputs, rows)
                noise = _NOISE * torch.randn(batch.features.shape, generator=generator)
                relaxation, inverse_eps = self._outputs(batch, layers, noise.to(seen.device))
                image = (batch.madelung * inverse_eps - batch.image) * (batch.image != 0)
                errors = batch.screened(relaxation, inverse_eps) - targets[rows]
                losses = _soft_absolute(errors) + _DIELECTRIC * _soft_absolute(image)
                optimizer.zero_grad()
                (losses * weights[:, rows]).mean(1).sum().backward()
                optimizer.step()
                schedule.step()
        return {key: value.detach() for key, value in layers.items()}


def _soft_absolute(errors: Tensor) -> Tensor:
    return (errors.square() + _SMALL**2).sqrt()
