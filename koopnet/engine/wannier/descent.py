"""The descent to the nearest minimum of the spread, by L-BFGS on the rotation's generator."""

from collections.abc import Callable

import scipy.linalg
import torch
from torch import Tensor

from koopnet.numerics.products import nearest_unitary

RESTARTS = 25


def localize(positions: Tensor, trials: Tensor) -> Tensor:
    """The real rotation (n, n) that localizes orbitals at Γ, given their :func:`position_matrices`.

    It starts from the orbitals' overlaps (n, many) with localized functions, and is restarted so
    that its preconditioner stays current.
    """
    rotation = best_columns(trials)
    for _ in range(RESTARTS):
        step, gain = _real_step(rotation.T @ positions @ rotation)
        rotation = rotation @ step
        if gain < 1e-8 * len(rotation):
            break
    return rotation


def relax(positions: Tensor, tether: float) -> Tensor:
    """The localizing rotation of orbitals that are nearly localized, and resist being turned.

    A turn by θ costs ``tether`` θ² in bohr². That holds the orbitals of one atom, which the spread
    would let turn freely, and hardly matters between others.
    """
    return _real_step(positions, tether)[0]


def best_columns(matrix: Tensor) -> Tensor:
    """The rotation closest to the most independent columns of ``matrix`` (k, many)."""
    pivots = scipy.linalg.qr(matrix.numpy(), mode="r", pivoting=True)[1][: len(matrix)]
    return nearest_unitary(matrix[:, pivots])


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


def _real_step(matrices: Tensor, tether: float = 0.0) -> tuple[Tensor, float]:
    centers = matrices.diagonal(dim1=1, dim2=2).T

    def spread(u: Tensor) -> Tensor:
        gain = (u * (matrices @ u)).sum(1).square().sum() - centers.square().sum()
        return tether * (len(u) - u.trace()) - gain

    separations = torch.cdist(centers, centers).square() + tether / 4
    return descend(spread, separations, lambda generator: generator)
