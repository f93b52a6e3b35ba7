"""Maximally localized orbitals, as a rotation of any others."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from ase.geometry import minkowski_reduce
from scipy.optimize import linprog
from torch import Tensor

from koopnet.core.grid import reciprocal
from koopnet.core.products import gram
from koopnet.engine.system import System

RESTARTS = 25
_POINTS = 8192  # of the grid at once


def localize_occupied(system: System, orbitals: Tensor, positions: Tensor) -> Tensor:
    """The rotation (k, k) that localizes ``orbitals`` (k, points), given their ``positions``."""
    # Selected columns of the density matrix; every other point is enough to choose from.
    sample = orbitals.view(-1, *system.shape)[:, ::2, ::2, ::2].flatten(1).double()
    return localize(positions, sample)


def localize(positions: Tensor, trials: Tensor) -> Tensor:
    """The same, starting from the orbitals' overlaps (k, many) with localized functions."""
    return _maximize_localization(positions, best_columns(trials))


def best_columns(matrix: Tensor) -> Tensor:
    """The rotation closest to the most independent columns of ``matrix`` (k, many)."""
    pivots = scipy.linalg.qr(matrix.numpy(), mode="r", pivoting=True)[1][: len(matrix)]
    return nearest_unitary(matrix[:, pivots])


def nearest_unitary(matrix: Tensor) -> Tensor:
    """The polar factor of (..., m, n)."""
    u, _, vh = torch.linalg.svd(matrix, full_matrices=False)
    return u @ vh


def spread_wavevectors(cell: Tensor) -> tuple[Tensor, Tensor]:
    """The shortest reciprocal lattice vectors (m, 3), and weights (m,), with Σ w G Gᵀ = 1."""
    basis = np.array(minkowski_reduce(reciprocal(cell).numpy())[0])
    vectors = (
        np.array([m for m in itertools.product((-1, 0, 1), repeat=3) if m > (0, 0, 0)]) @ basis
    )
    i, j = np.triu_indices(3)
    cost = (vectors**2).sum(1) ** 2
    weights = linprog(cost, A_eq=(vectors[:, i] * vectors[:, j]).T, b_eq=np.eye(3)[i, j]).x
    used = weights > 1e-9
    return torch.tensor(vectors[used]), torch.tensor(weights[used])


def position_matrices(system: System, orbitals: Tensor) -> Tensor:
    """Symmetric matrices (m, k, k) whose squared diagonals sum to a constant minus the spread."""
    points = system.points()
    if system.periodic:
        vectors, weights = spread_wavevectors(system.cell)
        phases = vectors @ points.T
        operators = torch.cat([phases.cos(), phases.sin()]) * weights.sqrt().repeat(2)[:, None]
    else:
        operators = (points - points.mean(0)).T
    matrices = torch.zeros(len(operators), len(orbitals), len(orbitals), dtype=torch.float64)
    for values, factors in zip(
        orbitals.split(_POINTS, 1), operators.split(_POINTS, 1), strict=True
    ):
        for matrix, factor in zip(matrices, factors.float(), strict=True):
            # Each sign by itself is a symmetric product, at half the work.
            scaled, positive = values * factor.abs().sqrt(), factor > 0
            matrix += gram(scaled[:, positive]) - gram(scaled[:, ~positive])
    return matrices


def _maximize_localization(matrices: Tensor, rotation: Tensor) -> Tensor:
    """L-BFGS on the generator, restarted so that its preconditioner stays current."""
    for _ in range(RESTARTS):
        step, gain = _descend(rotation.T @ matrices @ rotation)
        rotation = rotation @ step
        if gain < 1e-8 * len(rotation):
            break
    return rotation


def _descend(matrices: Tensor) -> tuple[Tensor, float]:
    centers = matrices.diagonal(dim1=1, dim2=2).T

    def spread(u: Tensor) -> Tensor:
        return centers.square().sum() - (u * (matrices @ u)).sum(1).square().sum()

    return descend(spread, torch.cdist(centers, centers).square(), lambda generator: generator)


def descend(
    spread: Callable[[Tensor], Tensor],
    separations: Tensor,
    to_matrix: Callable[[Tensor], Tensor],
    *others: Tensor,
) -> tuple[Tensor, float]:
    """The rotation that lowers the spread, and by how much.

    Args:
        spread: Its change for a rotation.
        separations: The squared distance between the two orbitals of each element of the generator.
        to_matrix: Turns the generator into matrices of the rotation's shape.
        *others: Further parameters of ``spread``, which are optimized in place.
    """
    # Orbitals on one atom turn into each other far more easily than distant ones do.
    scale = (separations + 0.1).rsqrt()
    identity = torch.eye(scale.shape[-1], dtype=scale.dtype)
    # Not zero, since a symmetric start can be a saddle point.
    noise = torch.randn(scale.shape, dtype=scale.dtype, generator=torch.Generator().manual_seed(0))
    generator = (1e-4 * noise).requires_grad_()
    optimizer = torch.optim.LBFGS(
        [generator, *others],
        max_iter=80,
        history_size=20,
        tolerance_change=1e-11,
        line_search_fn="strong_wolfe",
    )

    def rotation() -> Tensor:
        matrix = to_matrix(scale * generator)
        skew = (matrix - matrix.mH) / 4
        return torch.linalg.solve(identity - skew, identity + skew)

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = spread(rotation())
        value.backward()
        return value.detach()

    with torch.enable_grad():
        optimizer.step(closure)
        return rotation().detach(), -float(closure())
