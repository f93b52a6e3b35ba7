"""An ensemble of small neural networks, trained side by side as batched products."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled, standardize, standardizer
from koopnet.models.folds import folds
from koopnet.models.learners import perceptrons
from koopnet.runtime.errors import KoopnetError, check_choice, check_number
from koopnet.runtime.progress import progress

_BATCH_ORBITALS = 1024  # a batch is whole snapshots, about this many orbitals in all


class MLP(Learner):
    """An ensemble of small networks. Its spread and its validation error give the uncertainty.

    Args:
        hidden: The widths of the hidden layers.
        members: The networks in the ensemble.
        loss: The mean squared error in ``alpha``, or in the ``eigenvalues``.
        learning_rate: AdamW's.
        weight_decay: AdamW's.
        epochs: The most to train for.
        patience: Stop after this many epochs without a better loss on the validation snapshots,
            which are every fifth training snapshot.
        seed: Sets the initial weights and the order of the batches.
    """

    needs_float64 = False

    def __init__(
        self,
        hidden: Sequence[int] | int = (32, 32),
        members: int = 5,
        loss: str = "alpha",
        learning_rate: float = 3e-3,
        weight_decay: float = 1.0,
        epochs: int = 500,
        patience: int = 50,
        seed: int = 0,
    ) -> None:
        self.hidden = list(hidden) if isinstance(hidden, Sequence) else [hidden]
        counts = {"members": members, "epochs": epochs, "patience": patience}
        for name, value in [*counts.items(), *(("hidden", width) for width in self.hidden)]:
            check_number(f"model.{name}", value, 1, whole=True)
        check_choice("model.loss", loss, ["alpha", "eigenvalues"])
        check_number("model.learning_rate", learning_rate, 1e-9, 1)
        check_number("model.weight_decay", weight_decay, 0)
        self.members, self.loss, self.epochs, self.patience = members, loss, epochs, patience
        self.learning_rate, self.weight_decay, self.seed = learning_rate, weight_decay, seed
        self._curves: dict[str, list[float]] = {}

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        held = next(folds(data, 5), None)
        training, validation = (data, data) if held is None else (data.rows(~held), data.rows(held))
        spread, offset = torch.std_mean(data.alphas - data.unrelaxed, correction=0)
        self.state = standardizer(data.features) | {
            "offset": offset,
            "spread": spread.clamp(min=1e-6),
        }

        generator = torch.Generator().manual_seed(self.seed)
        sizes = [len(data.columns), *self.hidden, 1]
        layers = perceptrons.initial_layers(self.members, sizes, [0.5] * len(sizes), generator)
        layers = {k: v.to(data.features.device).requires_grad_() for k, v in layers.items()}
        self.state |= layers
        with torch.enable_grad():
            self.state |= self._train(layers, training, validation, generator)
        if not self.predict(data).isfinite().all():
            raise KoopnetError("the MLP diverged. Lower model.learning_rate.")
        self.state["noise"] = (self.predict(validation) - validation.alphas).square().mean()
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return self._forward(data).mean(0)

    def covariance(self, data: OrbitalDataset) -> Tensor:
        members = self._forward(data)
        deviations = members - members.mean(0)
        noise = self.state["noise"].expand(len(data)).diag()
        return deviations.T @ deviations / max(self.members - 1, 1) + noise

    def loss_curves(self) -> dict[str, list[float]]:
        return self._curves

    def _forward(self, data: OrbitalDataset) -> Tensor:
        """Each member's α, (members, n)."""
        return self._alphas(standardize(data.features, self.state).float(), data.unrelaxed)

    def _alphas(self, inputs: Tensor, unrelaxed: Tensor) -> Tensor:
        outputs = perceptrons.forward(self.state, inputs)[..., 0].to(unrelaxed)
        return unrelaxed + self.state["offset"] + self.state["spread"] * outputs

    def _train(
        self,
        layers: dict[str, Tensor],
        training: OrbitalDataset,
        validation: OrbitalDataset,
        generator: torch.Generator,
    ) -> dict[str, Tensor]:
        """The layers as they were at the best epoch."""
        count = min(len(training.snapshots), math.ceil(len(training) / _BATCH_ORBITALS))
        batches = [self._loss(training.rows(training.snapshot % count == i)) for i in range(count)]
        held_out = self._loss(validation)
        optimizer = torch.optim.AdamW(
            layers.values(), self.learning_rate, weight_decay=self.weight_decay, fused=True
        )
        self._curves = {"train": [], "validation": []}
        best, best_epoch = {name: value.detach().clone() for name, value in layers.items()}, 0
        for epoch in progress(range(self.epochs), "Epochs"):
            losses = []
            for index in torch.randperm(count, generator=generator).tolist():
                optimizer.zero_grad()
                loss = batches[index]()
                loss.backward()
                optimizer.step()
                losses.append(loss.detach())
            with torch.no_grad():
                means = torch.stack([torch.stack(losses).mean(), held_out()]).tolist()
            for curve, mean in zip(self._curves.values(), means, strict=True):
                curve.append(mean)
            if self._curves["validation"][-1] <= self._curves["validation"][best_epoch]:
                best, best_epoch = {k: value.detach().clone() for k, value in layers.items()}, epoch
            elif epoch - best_epoch >= self.patience:
                break
        return best

    def _loss(self, data: OrbitalDataset) -> Callable[[], Tensor]:
        """What gives the mean square, in units of the training spread of α or in eV.

        All that no step changes is done here, once.
        """
        inputs = standardize(data.features, self.state).float()
        predicted, labels = partial(self._alphas, inputs, data.unrelaxed), data.alphas
        if self.loss == "alpha":
            return lambda: ((predicted() - labels) / self.state["spread"]).square().mean()
        hamiltonians, sizes = [], data.snapshot.bincount().tolist()
        for info, size in zip(data.snapshots, sizes, strict=True):
            if info.hamiltonian is None or size != info.n_orbitals:
                raise KoopnetError(
                    "model.loss=eigenvalues needs two or more fully labelled snapshots with their "
                    f"Hamiltonians, and no split by filling ({info.name} does not qualify)"
                )
            hamiltonians.append(info.hamiltonian)

        def levels(alphas: Tensor) -> Tensor:
            pairs = zip(hamiltonians, alphas.split(sizes, -1), strict=True)
            return torch.cat([hamiltonian.eigenvalues(own) for hamiltonian, own in pairs], dim=-1)

        reference = levels(labels)
        return lambda: (levels(predicted()) - reference).square().mean()
