"""The paper's basis: Gaussians rˡY_lm exp(−γ r²), orthonormalized by Löwdin's method."""

import math
from dataclasses import dataclass
from functools import cache

import mpmath
import numpy as np
import torch
from torch import Tensor

from koopnet.runtime.errors import KoopnetError, check_number
from koopnet.runtime.limits import MAX_L, MAX_N

_THRESHOLD = 1e-3  # what each Gaussian has decayed to at its cutoff radius
_WORST_CONDITION = 1e14  # its square root is the cancellation, which leaves float64 nine digits


@dataclass(frozen=True)
class GaussianBasis:
    """Lengths are in any one unit, but the basis depends on which."""

    n_max: int
    l_max: int
    r_min: float
    r_max: float

    def __post_init__(self) -> None:
        check_number("descriptor.n_max", self.n_max, 1, MAX_N, whole=True)
        check_number("descriptor.l_max", self.l_max, 0, MAX_L, whole=True)
        check_number("descriptor.r_min", self.r_min, 1e-2, 1e2)
        check_number("descriptor.r_max", self.r_max, self.r_min, 1e2)
        if self.r_min**self.l_max <= _THRESHOLD:
            raise KoopnetError(
                f"with descriptor.r_min={self.r_min}, the Gaussian of l = {self.l_max} does not "
                "decay. Raise r_min or lower l_max."
            )
        self.orthonormalizers()

    def exponents(self) -> Tensor:
        """γ, (l_max + 1, n_max)."""
        radii = torch.linspace(self.r_min, self.r_max, self.n_max, dtype=torch.float64)
        return (
            torch.arange(self.l_max + 1)[:, None] * radii.log() - math.log(_THRESHOLD)
        ) / radii**2

    def orthonormalizers(self) -> Tensor:
        """β = S^(−1/2), (l_max + 1, n_max, n_max)."""
        rows = enumerate(self.exponents().tolist())
        return torch.tensor(np.array([_lowdin(l, tuple(gammas)) for l, gammas in rows]))

    def amplification(self) -> Tensor:
        """How far each normalized Gaussian's error is magnified by β, (l_max + 1, n_max)."""
        power = torch.arange(self.l_max + 1, dtype=torch.float64)[:, None] + 1.5
        norms = (power.lgamma().exp() / 2 * (2 * self.exponents()) ** -power).sqrt()
        return self.orthonormalizers().norm(dim=1) * norms


@cache
def _lowdin(l: int, gammas: tuple[float, ...]) -> np.ndarray:
    """Löwdin's S^(−1/2) in 80 digits, since the condition number can exceed 10¹²."""
    g = np.array(gammas)
    normalized = np.linalg.eigvalsh((2 * np.sqrt(np.outer(g, g)) / np.add.outer(g, g)) ** (l + 1.5))
    if normalized[0] < normalized[-1] / _WORST_CONDITION:
        raise KoopnetError(
            f"the {len(g)} radial functions of l = {l} are too alike to be orthogonalized. "
            "Lower descriptor.n_max, or widen the range from descriptor.r_min to descriptor.r_max."
        )
    with mpmath.workdps(80):
        power = mpmath.mpf(l) + 1.5
        overlap = [
            [mpmath.gamma(power) / 2 / (mpmath.mpf(a) + b) ** power for a in gammas] for b in gammas
        ]
        values, vectors = mpmath.eigsy(mpmath.matrix(overlap))
        root = vectors * mpmath.diag([1 / mpmath.sqrt(value) for value in values]) * vectors.T
        return np.array(root.tolist(), dtype=float)
