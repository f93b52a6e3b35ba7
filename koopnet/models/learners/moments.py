"""Least squares from accumulated moments, so that memory does not grow with the data."""

from collections.abc import Callable

import torch
from torch import Tensor

from koopnet.runtime.devices import batch_size

_CPU_ROWS = 4096


def rows_at_once(width: int, device: torch.device) -> int:
    """How many rows of so many numbers to take at a time."""
    return batch_size(8 * width, device, 8 * width * _CPU_ROWS)


def accumulate(design: Callable[[slice], Tensor], count: int) -> Tensor:
    """XᵀX for ``count`` rows, of which ``design`` makes a slice at a time."""
    moments = (first := design(slice(_CPU_ROWS))).T @ first
    size = rows_at_once(len(moments), moments.device)
    for start in range(_CPU_ROWS, count, size):
        rows = design(slice(start, start + size))
        moments += rows.T @ rows
    return moments


def shifted_solutions(matrix: Tensor, right: Tensor, shifts: Tensor) -> Tensor:
    """(matrix + shift)⁻¹ right for each shift, as columns. The matrix is positive semidefinite."""
    values, vectors = torch.linalg.eigh(matrix)
    floor = torch.finfo(values.dtype).eps * values[-1]
    denominators = values[:, None] + shifts
    inverse = torch.where(denominators > floor, 1 / denominators, 0)
    return vectors @ (inverse * (vectors.T @ right)[:, None])
