"""Maximally localized orbitals, as a rotation of any others."""

import itertools

import numpy as np
import scipy.linalg
import torch
from ase.geometry import minkowski_reduce
from scipy.optimize import linprog
from torch import Tensor

from koopnet.core.grid import reciprocal
from koopnet.engine.system import System


def localize_occupied(system: System, orbitals: Tensor) -> Tensor:
    """The rotation (k, k) that localizes ``orbitals`` (k, points)."""
    # Selected columns of the density matrix; every other point is enough to choose from.
    sample = orbitals.view(-1, *system.shape)[:, ::2, ::2, ::2].flatten(1).double()
    return localize(system, orbitals, sample)


def localize(system: System, orbitals: Tensor, trials: Tensor) -> Tensor:
    """The same, starting from the orbitals' overlaps (k, many) with localized functions."""
    return _maximize_localization(_position_matrices(system, orbitals), _best_columns(trials))


def _best_columns(matrix: Tensor) -> Tensor:
    """The rotation closest to the most independent columns of ``matrix`` (k, many)."""
    pivots = scipy.linalg.qr(matrix.numpy(), mode="r", pivoting=True)[1][: len(matrix)]
    u, _, vh = torch.linalg.svd(matrix[:, pivots])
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


def _position_matrices(system: System, orbitals: Tensor) -> Tensor:
    """Symmetric matrices (m, k, k) whose squared diagonals sum to a constant minus the spread."""
    points = system.points()
    if system.periodic:
        vectors, weights = spread_wavevectors(system.cell)
        phases = vectors @ points.T
        operators = torch.cat([phases.cos(), phases.sin()]) * weights.sqrt().repeat(2)[:, None]
    else:
        operators = (points - points.mean(0)).T
    return torch.stack([(orbitals * op.to(orbitals)) @ orbitals.T for op in operators]).double()


def _maximize_localization(matrices: Tensor, rotation: Tensor) -> Tensor:
    """L-BFGS on the generator, restarted so that its preconditioner stays current."""
    for _ in range(25):
        step, gain = _descend(rotation.T @ matrices @ rotation)
        rotation = rotation @ step
        if gain < 1e-8 * len(rotation):
            break
    return rotation


def _descend(matrices: Tensor) -> tuple[Tensor, float]:
    # Orbitals on one atom turn into each other far more easily than distant ones do.
    centers = matrices.diagonal(dim1=1, dim2=2).T
    scale = (torch.cdist(centers, centers).square() + 0.1).rsqrt()
    identity = torch.eye(len(scale), dtype=scale.dtype)
    # Not zero, since a symmetric start can be a saddle point.
    noise = torch.randn(scale.shape, dtype=scale.dtype, generator=torch.Generator().manual_seed(0))
    generator = (1e-4 * noise).requires_grad_()
    optimizer = torch.optim.LBFGS(
        [generator],
        max_iter=80,
        history_size=20,
        tolerance_change=1e-11,
        line_search_fn="strong_wolfe",
    )

    def rotation() -> Tensor:
        skew = scale * (generator - generator.T) / 4
        return torch.linalg.solve(identity - skew, identity + skew)

    def spread() -> Tensor:
        optimizer.zero_grad()
        u = rotation()
        value = centers.square().sum() - (u * (matrices @ u)).sum(1).square().sum()
        value.backward()
        return value.detach()

    with torch.enable_grad():
        optimizer.step(spread)
        return rotation().detach(), -float(spread())
