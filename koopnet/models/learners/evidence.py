"""The Bayesian learner's prior and noise, chosen by the marginal likelihood.

Everything is in standardized units, and the first index of a pair is the filling.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet.models.learners.search import minimum
from koopnet.numerics.gaussian import cholesky

INTERCEPT_VARIANCE = 100.0

# The log-variances have Gaussian priors of these widths. They keep a fit on six orbitals sane.
_GROUP_WIDTH = 1.5
_FILLING_WIDTH = 1.5
_NOISE_CENTER, _NOISE_WIDTH, _NOISE_CONTRAST = -3.0, 1.5, 0.5
# A group of hundreds of generic features starts out less trusted than a few physical ones.
_LARGE_GROUP, _LARGE_GROUP_CENTER = 100, -2.0


class Variances(NamedTuple):
    shared: Tensor  # (groups,), of the weights that both fillings share
    own: Tensor  # (2, groups), of each filling's own addition to them
    noise: Tensor  # (2,)


class Evidence:
    """The likelihood of m observations, each of one filling.

    Args:
        rows: (m, d + 2): the features, a column for the intercept, and the target.
        filling: (m,), 0 and then 1.
        groups: (d,), each feature's group.
        surplus: (2,), how many more orbitals than rows there were, if they were compressed.
    """

    def __init__(self, rows: Tensor, filling: Tensor, groups: Tensor, surplus: Tensor) -> None:
        self.filling, self.surplus, self.targets = filling, surplus, rows[:, -1]
        self.sizes = groups.bincount().tolist()
        self.indicator = torch.stack([filling == 0, filling == 1]).to(rows)
        first = int(self.indicator[0].sum())
        self.spans = slice(first), slice(first, None)
        blocks = [rows[:, :-2][:, groups == group] for group in range(len(self.sizes))]
        # Each group's products, (groups, m, m′), within each filling and between the two.
        *self.within, self.between = (
            torch.stack([block[self.spans[i]] @ block[self.spans[j]].T for block in blocks])
            for i, j in ((0, 0), (1, 1), (1, 0))
        )
        intercepts = self.indicator * rows[:, -2]
        self.fixed = INTERCEPT_VARIANCE * intercepts.T @ intercepts

    def kernel(self, variances: Variances) -> Tensor:
        """The covariance of the observations, (m, m)."""
        (shared, own, noise), (first, second) = variances, self.spans
        kernel = self.fixed.clone()
        for span, grams, more in zip(self.spans, self.within, own, strict=True):
            kernel[span, span] += torch.tensordot(shared + more, grams, dims=1)
        between = torch.tensordot(shared, self.between, dims=1)
        kernel[second, first], kernel[first, second] = between, between.T
        kernel.diagonal().add_(noise[self.filling])
        return kernel

    def maximize(self) -> Variances:
        count = len(self.sizes)
        groups = [_LARGE_GROUP_CENTER * (size > _LARGE_GROUP) for size in self.sizes]
        center = np.array([*groups, *[0.0] * 2 * count, _NOISE_CENTER, 0.0])
        width = np.array(
            [*[_GROUP_WIDTH] * count, *[_FILLING_WIDTH] * 2 * count, _NOISE_WIDTH, _NOISE_CONTRAST]
        )

        # Thousands of labels fix the noise far more sharply than the rest, which slows the search.
        labels = len(self.targets) + float(self.surplus.sum())
        known = [min(size, len(self.targets)) / 8 for size in self.sizes]
        scale = np.sqrt(width**-2 + np.array([*known * 3, labels / 2, labels / 2]))

        # The bounds keep the kernel's condition number within float64.
        bounds = np.array([*[(-9, 5)] * (len(center) - 1), (-3, 3)]) * scale[:, None]
        centers, widths, scales = self.targets.new_tensor(np.array([center, width, scale]))

        def objective(scaled: Tensor) -> tuple[Tensor, Tensor]:
            loss, gradient = self._loss(centers + scaled / scales)
            z = scaled / scales / widths
            return loss + z @ z / 2, (gradient + z / widths) / scales

        best = minimum(objective, 0 * centers, bounds, ftol=1e-8, maxcor=30)
        return self._variances(centers + best / scales)

    def _variances(self, logs: Tensor) -> Variances:
        shared, own, noise = logs.split([len(self.sizes), 2 * len(self.sizes), 2])
        both = torch.stack([noise[0] + noise[1], noise[0] - noise[1]])
        return Variances(shared.exp(), (shared + own.view(2, -1)).exp(), both.exp())

    @torch.enable_grad()
    def _loss(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log marginal likelihood, and its gradient."""
        logs = point.detach().requires_grad_()
        variances = self._variances(logs)
        with torch.no_grad():
            factor, half_logdet = cholesky(self.kernel(variances))
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ self.targets
        # ∂/∂K in closed form is much cheaper than differentiating the factorization.
        slope, (first, second) = inverse.addr_(weights, weights, alpha=-1), self.spans
        pairs = zip(self.within, self.spans, strict=True)
        within = torch.stack([torch.tensordot(grams, slope[span, span]) for grams, span in pairs])
        between = torch.tensordot(self.between, slope[second, first])
        shared, own, noise = variances
        surplus = self.surplus @ noise.log() / 2
        linear = ((shared + own) * within).sum() + 2 * shared @ between
        linear = linear + noise[self.filling] @ slope.diag()
        (gradient,) = torch.autograd.grad(linear / 2 + surplus, logs)
        return weights @ self.targets / 2 + half_logdet + surplus.detach(), gradient
