"""The Bayesian learner's prior and noise, chosen by the marginal likelihood.

Everything is in standardized units, and the first index of a pair is the filling.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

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
        filling: (m,), 0 or 1.
        groups: (d,), each feature's group.
        surplus: (2,), how many more orbitals than rows there were, if they were compressed.
    """

    def __init__(self, rows: Tensor, filling: Tensor, groups: Tensor, surplus: Tensor) -> None:
        self.filling, self.surplus, self.targets = filling, surplus, rows[:, -1]
        self.sizes = groups.bincount().tolist()
        blocks = [rows[:, :-2][:, groups == group] for group in range(len(self.sizes))]
        self.grams = torch.stack([block @ block.T for block in blocks])
        self.indicator = torch.stack([filling == 0, filling == 1]).to(rows)
        intercepts = self.indicator * rows[:, -2]
        self.fixed = INTERCEPT_VARIANCE * intercepts.T @ intercepts

    def kernel(self, variances: Variances) -> Tensor:
        """The covariance of the observations, (m, m)."""
        shared, own, noise = variances
        sums = torch.tensordot(torch.cat([shared[None], own]), self.grams, dims=1)
        within = sum(
            s * mask[:, None] * mask for s, mask in zip(sums[1:], self.indicator, strict=True)
        )
        return self.fixed + sums[0] + within + noise[self.filling].diag()

    def maximize(self) -> Variances:
        count = len(self.sizes)
        centers = [_LARGE_GROUP_CENTER * (size > _LARGE_GROUP) for size in self.sizes]
        center = np.array([*centers, *[0.0] * 2 * count, _NOISE_CENTER, 0.0])
        width = np.array(
            [*[_GROUP_WIDTH] * count, *[_FILLING_WIDTH] * 2 * count, _NOISE_WIDTH, _NOISE_CONTRAST]
        )

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self._loss(point)
            z = (point - center) / width
            return loss + z @ z / 2, gradient + z / width

        # The bounds keep the kernel's condition number within float64.
        bounds = np.column_stack([center - 9, center + 5])
        bounds[-1] = -3, 3
        result = minimize(
            objective, center, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8}
        )
        return self._variances(self.targets.new_tensor(result.x))

    def _variances(self, logs: Tensor) -> Variances:
        shared, own, noise = logs.split([len(self.sizes), 2 * len(self.sizes), 2])
        both = torch.stack([noise[0] + noise[1], noise[0] - noise[1]])
        return Variances(shared.exp(), (shared + own.view(2, -1)).exp(), both.exp())

    @torch.enable_grad()
    def _loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log marginal likelihood, and its gradient."""
        logs = self.targets.new_tensor(point, requires_grad=True)
        variances = self._variances(logs)
        kernel = self.kernel(variances)
        factor = torch.linalg.cholesky(kernel.detach())
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ self.targets
        surplus = self.surplus @ variances.noise.log() / 2
        # ∂/∂K in closed form is much cheaper than differentiating the factorization.
        slope = (inverse - weights[:, None] * weights) / 2
        (gradient,) = torch.autograd.grad((kernel * slope).sum() + surplus, logs)
        loss = weights @ self.targets / 2 + factor.diag().log().sum() + surplus.detach()
        return float(loss), gradient.cpu().numpy()
