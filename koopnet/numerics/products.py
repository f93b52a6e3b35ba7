"""Large products and decompositions, without gradients.

On AMD processors NumPy's BLAS is up to twice as fast as torch's, and it sees a symmetric product.
But it serves only on one thread. With more, the two libraries' idle threads spin against each
other, which triples the time.
"""

import numpy as np
import torch
from torch import Tensor

_BLOCK = 256  # rows below which a symmetric product is not worth splitting


def matmul(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    if torch.get_num_threads() > 1 or not left.is_cpu:
        return torch.matmul(left.detach(), right.detach(), out=out)
    arrays = left.numpy(force=True), right.numpy(force=True)
    return torch.from_numpy(np.matmul(*arrays, out=None if out is None else out.numpy()))


def gram(rows: Tensor) -> Tensor:
    """rows @ rows.mH."""
    if torch.get_num_threads() == 1 or len(rows) < 2 * _BLOCK:
        return matmul(rows, rows.mH)
    upper, lower = rows.chunk(2)
    across = matmul(upper, lower.mH)
    return torch.cat([torch.cat([gram(upper), across], 1), torch.cat([across.mH, gram(lower)], 1)])


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if torch.get_num_threads() > 1:
        values, vectors = torch.linalg.eigh(matrix.detach())
        return values, vectors
    values, vectors = map(torch.from_numpy, np.linalg.eigh(matrix.numpy(force=True)))
    return values, vectors


def nearest_unitary(matrix: Tensor) -> Tensor:
    """The polar factor of (..., m, n)."""
    u, _, vh = torch.linalg.svd(matrix, full_matrices=False)
    return u @ vh


def lowest_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The lowest eigenpairs of a Hermitian matrix.

    Single precision finds their space, in under half the time.

    The eigenvalues are taken within that space, so their error is the square of its own.
    """
    space = torch.linalg.eigh(matrix.to(torch.cfloat)).eigenvectors[:, :count].to(matrix)
    space = 1.5 * space - matmul(space, gram(space.mH)) / 2  # orthonormal again
    values, turn = torch.linalg.eigh(matmul(space.mH, matmul(matrix, space)))
    return values, matmul(space, turn)
