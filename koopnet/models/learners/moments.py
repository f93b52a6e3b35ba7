"""Least squares from accumulated moments, so that memory does not grow with the data."""

from collections.abc import Callable

import torch
from torch import Tensor

_CHUNK = 4096


def accumulate(design: Callable[[slice], Tensor], count: int) -> Tensor:
    """XᵀX for ``count`` rows, of which ``design`` makes a slice at a time."""
    moments = (first := design(slice(_CHUNK))).T @ first
    for start in range(_CHUNK, count, _CHUNK):
        rows = design(slice(start, start + _CHUNK))
        moments += rows.T @ rows
    return moments


def shifted_solutions(matrix: Tensor, right: Tensor, shifts: Tensor) -> Tensor:
    """(matrix + shift)⁻¹ right for each shift, as columns. The matrix is positive semidefinite."""
    values, vectors = torch.linalg.eigh(matrix)
    floor = torch.finfo(values.dtype).eps * values[-1]
    denominators = values[:, None] + shifts
    inverse = torch.where(denominators > floor, 1 / denominators, 0)
    return vectors @ (inverse * (vectors.T @ right)[:, None])
