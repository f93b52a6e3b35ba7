"""Which labels tell the most, if the unknowns are jointly Gaussian."""

from torch import Tensor


def most_telling(covariance: Tensor, gradients: Tensor, allowed: Tensor, count: int) -> list[int]:
    """The unknowns whose values would most narrow some quantities, each given those before it.

    Args:
        covariance: (n, n), that of the unknowns.
        gradients: (m, n), the slopes of the quantities, whose variances are added up.
        allowed: (n,), true for those that may be chosen.
        count: How many are chosen at most.
    """
    covariance, allowed, chosen = covariance.clone(), allowed.clone(), list[int]()
    for _ in range(min(count, int(allowed.sum()))):
        gains = (gradients @ covariance).square().sum(0) / covariance.diag()
        chosen.append(best := int(gains.where(allowed, -1).argmax()))
        covariance -= covariance[best].outer(covariance[best]) / covariance[best, best]
        allowed[best] = False
    return chosen
