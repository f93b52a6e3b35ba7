"""The algebra of a Gaussian process, whatever its kernel."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.learners.search import cholesky, minimum
from koopnet.storage.tensor_files import digest

P = TypeVar("P", bound=Any)  # points: a named tuple of tensors, each with a row for each orbital
State = Mapping[str, Tensor]


@dataclass(frozen=True)
class Process(Generic[P]):
    """A process with zero mean. What it has learned is a state, which a checkpoint can hold.

    Attributes:
        kernel: Of two sets of points, as a function of its scales.
        noise: The variance of a label.
        floor: The least variance of a prediction.
    """

    kernel: Callable[[P, P], Callable[[Tensor], Tensor]]
    noise: float
    floor: float

    def conditioned(self, points: P, targets: Tensor, scales: Tensor) -> dict[str, Tensor]:
        factor = torch.linalg.cholesky(
            _plus_diagonal(self.kernel(points, points)(scales), self.noise)
        )
        weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
        known = {f"known.{name}": value for name, value in points._asdict().items()}
        return known | {"scales": scales, "factor": factor, "weights": weights}

    def mean(self, state: State, points: P) -> Tensor:
        return self._cross(state, points).T @ state["weights"]

    def covariance(self, state: State, points: P) -> Tensor:
        cross = self._cross(state, points)
        explained = torch.linalg.solve_triangular(state["factor"], cross, upper=False)
        own = self.kernel(points, points)(state["scales"]) - explained.T @ explained
        return _plus_diagonal(own, self.floor)

    @torch.enable_grad()
    def tuned(
        self,
        blocks: Iterable[tuple[P, Tensor]],
        medians: Tensor,
        widths: Tensor | float,
        bounds: Sequence[tuple[float, float]],
        **options: float,
    ) -> Tensor:
        """The most probable scales, for independent blocks of points and their targets.

        Their prior is log-normal, and ``bounds`` are in units of its widths.
        """
        kernels = [(self.kernel(points, points), targets[:, None]) for points, targets in blocks]

        def loss(z: Tensor) -> tuple[Tensor, Tensor]:
            scales, value = medians * (widths * z.requires_grad_()).exp(), z @ z / 2
            for kernel, targets in kernels:
                factor, half_logdet = cholesky(_plus_diagonal(kernel(scales), self.noise))
                whitened = torch.linalg.solve_triangular(factor, targets, upper=False)
                value = value + whitened.square().sum() / 2 + half_logdet
            return value, torch.autograd.grad(value, z)[0]

        return medians * (widths * minimum(loss, 0 * medians, bounds, **options)).exp()

    def _cross(self, state: State, points: P) -> Tensor:
        known = points._make(state[f"known.{name}"] for name in points._fields)
        return self.kernel(known, points)(state["scales"])


def _plus_diagonal(matrix: Tensor, value: float) -> Tensor:
    return matrix.diagonal_scatter(matrix.diagonal() + value)


def rows_of(points: P, chosen: Tensor | slice) -> P:
    return points._make(column[chosen] for column in points)


def matern(distance: Tensor) -> Tensor:
    """Of order 5/2, for a distance in units of its length."""
    r = math.sqrt(5) * distance
    return (1 + r + r**2 / 3) * torch.exp(-r)


def hashed(data: OrbitalDataset, texts: Iterable[str]) -> Tensor:
    """(n,), a hash of one text for each snapshot, which a checkpoint can hold."""
    return data.snapshot.new_tensor([int(digest(text)[:15], 16) for text in texts])[data.snapshot]
