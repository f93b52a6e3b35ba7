"""Real solid harmonics rˡY_lm as polynomials, with m from −l to l."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor


@cache
def _polynomials(l: int) -> np.ndarray:
    table = np.zeros((2 * l + 1, l + 1, l + 1))
    for m in range(l + 1):
        ratio = math.factorial(l - m) / math.factorial(l + m)
        norm = math.sqrt((2 * l + 1) / (4 * math.pi) * (2 if m else 1) * ratio) / 2**l
        # The m-th derivative of the Legendre polynomial, in powers of r² and z, times (x + iy)ᵐ.
        for k in range((l - m) // 2 + 1):
            legendre = (
                (-1) ** k * math.comb(l, k) * math.comb(2 * l - 2 * k, l) * math.perm(l - 2 * k, m)
            )
            for i, j, p in np.ndindex(k + 1, k + 1, m + 1):
                count = math.comb(k, i) * math.comb(max(k - i, 0), j) * math.comb(m, p)
                if count:
                    row = l - m if p % 2 else l + m
                    table[row, 2 * i + m - p, 2 * j + p] += (
                        (-1) ** (p // 2) * norm * legendre * count
                    )
    return table


def polynomials(l: int) -> Tensor:
    """The harmonics as a table (2l + 1, l + 1, l + 1).

    Its entry (m, a, b) multiplies xᵃ yᵇ zˡ⁻ᵃ⁻ᵇ.
    """
    return torch.tensor(_polynomials(l))


def solid_harmonics(l: int, vectors: Tensor) -> Tensor:
    """The real solid harmonics rˡ Y_lm, (2l + 1, p), at ``vectors`` (p, 3)."""
    powers = [torch.ones_like(vectors.T)]
    for _ in range(l):
        powers.append(powers[-1] * vectors.T)
    pairs = [(a, b) for a in range(l + 1) for b in range(l + 1 - a)]
    monomials = torch.stack([powers[a][0] * powers[b][1] * powers[l - a - b][2] for a, b in pairs])
    x_powers, y_powers = torch.tensor(pairs).T
    return polynomials(l)[:, x_powers, y_powers].to(vectors) @ monomials


def rotation(l: int, axes: Tensor) -> Tensor:
    """D, (2l + 1, 2l + 1), such that Y(u @ axes) = D Y(u) for orthonormal ``axes``."""
    points = torch.randn(
        16 * l + 8, 3, dtype=axes.dtype, generator=torch.Generator().manual_seed(0)
    )
    points /= points.norm(dim=1, keepdim=True)
    return solid_harmonics(l, points @ axes) @ torch.linalg.pinv(solid_harmonics(l, points))
