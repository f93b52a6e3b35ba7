"""Conditioning a Gaussian on some of its values."""

from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.runtime.errors import KoopnetError


class Posterior(NamedTuple):
    """A Gaussian of zero mean, once k of its values y are known.

    With their covariance K, other values that have the covariance C (k, n) with them get the mean
    Cᵀ K⁻¹ y, and their own covariance falls by Cᵀ K⁻¹ C.

    Attributes:
        factor: (k, k), the Cholesky factor L of K.
        weights: (k,), K⁻¹ y.
    """

    factor: Tensor
    weights: Tensor

    @classmethod
    def of(cls, covariance: Tensor, values: Tensor) -> "Posterior":
        factor, failure = torch.linalg.cholesky_ex(covariance)
        if failure:
            raise KoopnetError("the covariance of the labels is not positive definite")
        return cls(factor, torch.cholesky_solve(values[:, None], factor)[:, 0])

    def mean(self, cross: Tensor) -> Tensor:
        return self.weights @ cross

    def whitened(self, cross: Tensor) -> Tensor:
        """L⁻¹ C."""
        return torch.linalg.solve_triangular(self.factor, cross, upper=False)

    def covariance(self, prior: Tensor, cross: Tensor) -> Tensor:
        explained = self.whitened(cross)
        return prior - explained.T @ explained


def reveal(covariance: Tensor, cross: Tensor, index: int) -> Tensor:
    """Condition on one value in place. Returns the variance (m,) that each quantity loses.

    Args:
        covariance: (n, n), of the values.
        cross: (m, n), between m quantities and the values.
        index: The value that becomes known.
    """
    scale = covariance[index, index].clamp(min=1e-20).rsqrt()
    column, effect = covariance[index] * scale, cross[:, index] * scale
    covariance.addr_(column, column, alpha=-1)
    cross.addr_(effect, column, alpha=-1)
    return effect.square()


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor and half the log-determinant, which is NaN if it fails. Nothing waits for that."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor, factor.diag().log().sum().where(failure == 0, torch.nan)


def misfit(covariance: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """χ² of the values, and half the log-determinant. The log-likelihood is −χ²/2 less that."""
    factor, half_logdet = cholesky(covariance)
    whitened = torch.linalg.solve_triangular(factor, values[:, None], upper=False)
    return whitened.square().sum(), half_logdet


def plus_diagonal(matrix: Tensor, value: Tensor | float) -> Tensor:
    return matrix.diagonal_scatter(matrix.diagonal() + value)
