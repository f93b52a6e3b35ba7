"""Kernel ridge regression, exact or in Nyström's low-rank form."""

from typing import Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled, shuffled, standardize, standardizer
from koopnet.models.learners.moments import accumulate, rows_at_once, shifted_solutions
from koopnet.runtime.errors import check_choice, check_number


class KernelRidge(Learner):
    """Kernel ridge regression of α minus its mean, on standardized features.

    Args:
        kernel: ``linear`` x·y, ``polynomial`` (γ x·y + 1)^degree, or ``rbf`` exp(−γ|x − y|²).
        regularization: Added to the kernel matrix's diagonal.
        gamma: γ. By default it is 0.01 over the number of features.
        degree: That of the polynomial.
        max_rank: Beyond this many orbitals, the solution is expanded in a random subset this large.
        seed: Draws that subset.
    """

    def __init__(
        self,
        kernel: str = "rbf",
        regularization: float = 1e-5,
        gamma: float | None = None,
        degree: int = 2,
        max_rank: int = 3000,
        seed: int = 0,
    ) -> None:
        check_choice("model.kernel", kernel, ["linear", "polynomial", "rbf"])
        check_number("model.regularization", regularization, 0)
        check_number("model.gamma", 1 if gamma is None else gamma, 0)
        check_number("model.degree", degree, 1, 10, whole=True)
        check_number("model.max_rank", max_rank, 1, 20_000, whole=True)
        self.kernel, self.regularization, self.gamma = kernel, regularization, gamma
        self.degree, self.max_rank, self.seed = degree, max_rank, seed

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        landmarks = data.features[
            shuffled(torch.arange(len(data)), self.max_rank, self.seed).sort()[0]
        ]
        self.state = standardizer(data.features) | {"intercept": data.alphas.mean()}
        self.state["landmarks"] = standardize(landmarks, self.state)
        targets = data.alphas - self.state["intercept"]
        shift = targets.new_tensor([self.regularization])
        if len(data) <= self.max_rank:
            self.state["weights"] = shifted_solutions(self._kernel(landmarks), targets, shift)[:, 0]
            return self
        values, vectors = torch.linalg.eigh(self._kernel(landmarks))
        kept = values > 1e-10 * values[-1]
        whiten = vectors[:, kept] * values[kept].rsqrt()

        def design(rows: slice) -> Tensor:
            return torch.column_stack([self._kernel(data.features[rows]) @ whiten, targets[rows]])

        moments = accumulate(design, len(data))
        self.state["weights"] = (
            whiten @ shifted_solutions(moments[:-1, :-1], moments[:-1, -1], shift)[:, 0]
        )
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        size = rows_at_once(len(weights := self.state["weights"]), weights.device)
        parts = [self._kernel(rows) @ weights for rows in data.features.split(size)]
        return torch.cat(parts) + self.state["intercept"]

    def _kernel(self, features: Tensor) -> Tensor:
        x, y = standardize(features, self.state), self.state["landmarks"]
        gamma = 0.01 / x.shape[1] if self.gamma is None else self.gamma
        if self.kernel == "linear":
            return x @ y.T
        if self.kernel == "polynomial":
            return (gamma * x @ y.T + 1) ** self.degree
        return torch.exp(gamma * (2 * x @ y.T - x.square().sum(1)[:, None] - y.square().sum(1)))
