"""The Dyson equation: the response of electrons that also feel one another's response."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.runtime.errors import KoopnetError

_MAX_STEPS = 30


class UnstableError(KoopnetError):
    """Some change of the ground state lowers its energy, so it has no linear response."""


class Solution(NamedTuple):
    """The self-consistent response to k potentials v.

    Attributes:
        response: (k,), R = ∫ v δρ.
        densities: (k, points), δρ.
        residuals: (k, points), the part of each potential that δρ has not yet responded to.
    """

    response: Tensor
    densities: Tensor
    residuals: Tensor


def coupled_response(
    chi: Susceptibility,
    kernel: Callable[[Tensor], Tensor],
    potentials: Tensor,
    elements: Tensor,
    tolerance: Tensor,
) -> Solution:
    """Solve δρ = −χ₀ (v − f δρ).

    All potentials share one operator, so δρ is sought among the densities that all their residuals
    induce (block Galerkin). R is variational and rises to its limit.

    Args:
        chi: Applies −χ₀.
        kernel: Applies f.
        potentials: v, (k, points).
        elements: Their matrix elements.
        tolerance: (k,), the error allowed in each R.
    """
    trials = potentials
    basis: list[Tensor] = []  # the densities d = −χ₀u of the trial potentials u
    images: list[Tensor] = []  # u + f d
    matrix = torch.zeros(0, 0, dtype=torch.float64)
    overlaps = torch.zeros(0, len(potentials), dtype=torch.float64)
    response = previous_gain = torch.zeros_like(tolerance)

    for step in range(_MAX_STEPS):
        densities = chi.densities(elements)
        basis.append(densities)
        images.append(kernel(densities).add_(trials))
        column = torch.cat([integrals(block, images[-1], chi.voxel) for block in basis])
        matrix = torch.cat([torch.cat([matrix, column[: len(matrix)].T]), column], dim=1)
        overlaps = torch.cat([overlaps, integrals(densities, potentials, chi.voxel)])
        weights = _solve(matrix, overlaps)

        gain = (weights * overlaps).sum(0) - response
        response = response + gain
        # Convergence is geometric, so what remains is about the last gain times its decay.
        decay = (gain / previous_gain).abs().nan_to_num(0).clamp(0.02, 1) if step else 0.02
        trials = _combine(-weights, images).add_(potentials)
        if (gain * decay < tolerance).all():
            return Solution(response, _combine(weights, basis), trials)
        previous_gain, elements = gain, chi.matrix_elements(trials)
    raise KoopnetError(
        f"the electrons' response did not converge in {_MAX_STEPS} steps. Raise engine.tolerance."
    )


def _combine(weights: Tensor, blocks: list[Tensor]) -> Tensor:
    total = torch.zeros_like(blocks[0])
    for part, block in zip(weights.split(len(total)), blocks, strict=True):
        total.addmm_(part.T.to(block), block)
    return total


def integrals(left: Tensor, right: Tensor, voxel: float) -> Tensor:
    return (left @ right.T).cpu().double() * voxel


def _solve(matrix: Tensor, overlaps: Tensor) -> Tensor:
    """Solve the small system, leaving out the directions that float32 cannot resolve."""
    scale = matrix.diag().abs().clamp(min=1e-30).rsqrt()[:, None]
    values, vectors = torch.linalg.eigh(scale * (matrix + matrix.T) / 2 * scale.T)
    if values[0] < -0.01:
        raise UnstableError("the ground state is unstable to some change of the spins' densities")
    kept = values > 1e-6 * values[-1]
    vectors = scale * vectors[:, kept]
    return vectors @ (vectors.T @ overlaps / values[kept, None])
