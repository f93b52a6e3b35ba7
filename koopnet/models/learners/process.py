"""The algebra of a Gaussian process, whatever its kernel."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.learners.search import minimum
from koopnet.numerics.gaussian import Posterior, misfit, plus_diagonal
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
        """The state once these points have those targets."""
        prior = plus_diagonal(self.kernel(points, points)(scales), self.noise)
        known = {f"known.{name}": value for name, value in points._asdict().items()}
        return known | {"scales": scales} | Posterior.of(prior, targets)._asdict()

    def mean(self, state: State, points: P) -> Tensor:
        return _posterior(state).mean(self._cross(state, points))

    def covariance(self, state: State, points: P) -> Tensor:
        prior, cross = self.kernel(points, points)(state["scales"]), self._cross(state, points)
        return plus_diagonal(_posterior(state).covariance(prior, cross), self.floor)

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
        kernels = [(self.kernel(points, points), targets) for points, targets in blocks]

        def loss(z: Tensor) -> tuple[Tensor, Tensor]:
            scales, value = medians * (widths * z.requires_grad_()).exp(), z @ z / 2
            for kernel, targets in kernels:
                squares, half_logdet = misfit(plus_diagonal(kernel(scales), self.noise), targets)
                value = value + squares / 2 + half_logdet
            return value, torch.autograd.grad(value, z)[0]

        return medians * (widths * minimum(loss, 0 * medians, bounds, **options)).exp()

    def _cross(self, state: State, points: P) -> Tensor:
        known = points._make(state[f"known.{name}"] for name in points._fields)
        return self.kernel(known, points)(state["scales"])


def _posterior(state: State) -> Posterior:
    return Posterior(state["factor"], state["weights"])


def distances(left: Tensor, right: Tensor) -> Tensor:
    """The distances (n, m) between two sets of points, which are exactly 0 between equal ones."""
    return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")


def rows_of(points: P, chosen: Tensor | slice) -> P:
    return points._make(column[chosen] for column in points)


def matern(distance: Tensor) -> Tensor:
    """Matérn's kernel of order 5/2, for a distance in units of its length."""
    r = math.sqrt(5) * distance
    return (1 + r + r**2 / 3) * torch.exp(-r)


def hashed(data: OrbitalDataset, texts: Iterable[str]) -> Tensor:
    """A hash of one text for each snapshot, which a checkpoint can hold, (n,)."""
    return data.snapshot.new_tensor([int(digest(text)[:15], 16) for text in texts])[data.snapshot]
