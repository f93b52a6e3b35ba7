"""Large products on the CPU, without gradients.

On AMD processors NumPy's BLAS is up to twice as fast as torch's, and it sees a symmetric product.
"""

import numpy as np
import torch
from torch import Tensor


def matmul(left: Tensor, right: Tensor) -> Tensor:
    return torch.from_numpy(np.matmul(left.numpy(force=True), right.numpy(force=True)))


def gram(rows: Tensor) -> Tensor:
    """rows @ rows.mH."""
    return matmul(rows, rows.mH)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = np.linalg.eigh(matrix.numpy(force=True))
    return torch.from_numpy(values), torch.from_numpy(vectors)
