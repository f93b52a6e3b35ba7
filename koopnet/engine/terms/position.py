"""The position operator, which in a periodic cell is known only through exp(iG·r)."""

import itertools

import numpy as np
import torch
from ase.geometry import minkowski_reduce
from scipy.optimize import linprog
from torch import Tensor

from koopnet.engine.system.system import System
from koopnet.numerics.grid import reciprocal
from koopnet.numerics.products import gram

_POINTS = 8192  # of the grid at once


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
