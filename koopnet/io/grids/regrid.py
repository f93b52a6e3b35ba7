"""Bringing a field from its own box and grid onto the cell's."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from torch import Tensor

from koopnet.core.field import Field
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.limits import check_grid


def onto_cell(field: Field, cell: Tensor, shape: Sequence[int]) -> Tensor:
    """The field plus its periodic images, at the points (i/n1, j/n2, k/n3) @ cell."""
    inverse = torch.linalg.inv(cell)
    steps = field.cell / torch.tensor(field.values.shape)[:, None] @ inverse
    periods = (1 / steps.diag()).round().clamp(1, 1e6)
    # Files round their voxels to five or six digits.
    if not torch.allclose(steps * periods[:, None], torch.eye(3, dtype=steps.dtype), atol=2e-4):
        return _interpolate(field, cell, shape)

    values = field.values
    own = [int(n) for n in periods]
    check_grid(own)
    for axis, offset in enumerate((field.origin @ inverse * periods).tolist()):
        start = round(offset)
        indices = (start + torch.arange(values.shape[axis])) % own[axis]
        folded = values.new_zeros(*values.shape[:axis], own[axis], *values.shape[axis + 1 :])
        values = folded.index_add_(axis, indices, values)
        if own[axis] != shape[axis] or abs(offset - start) > 5e-3:
            values = _resample(values, axis, shape[axis], (offset - start) / own[axis])
    return values


def _resample(values: Tensor, axis: int, count: int, origin: float) -> Tensor:
    """Fourier interpolation along one axis, whose first point lies at the fraction ``origin``."""
    spectrum = torch.fft.rfft(values.movedim(axis, -1), norm="forward")
    m = torch.arange(spectrum.shape[-1], dtype=values.dtype)
    weights = torch.exp(-2j * math.pi * m * origin)
    # An even grid's highest frequency stands for both of its signs.
    weights[2 * m == values.shape[axis]] /= 2
    weights[2 * m == count] *= 2
    return torch.fft.irfft(spectrum * weights, count, norm="forward").movedim(-1, axis)


def _interpolate(field: Field, cell: Tensor, shape: Sequence[int]) -> Tensor:
    """Cubic splines, for a box whose voxels do not divide the cell. It is zero outside."""
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 1.0], dtype=cell.dtype)] * 3)
    fractions = (field.origin + corners @ field.cell) @ torch.linalg.inv(cell) * torch.tensor(shape)
    low, high = fractions.amin(0).floor().long(), fractions.amax(0).ceil().long()
    if (high - low > 8 * torch.tensor(shape)).any():
        raise KoopnetError("its box is many times the size of the cell. Check its unit of length.")
    check_grid((high - low).tolist())
    indices = torch.cartesian_prod(
        *(torch.arange(int(a), int(b)) for a, b in zip(low, high, strict=True))
    )
    points = indices.double() / torch.tensor(shape) @ cell - field.origin
    voxels = points @ torch.linalg.inv(field.cell) * torch.tensor(field.values.shape)
    samples = map_coordinates(
        field.values.numpy(), np.array(voxels.T.numpy()), mode="grid-constant"
    )
    wrapped = tuple((indices % torch.tensor(shape)).T)
    return cell.new_zeros(*shape).index_put_(wrapped, torch.from_numpy(samples), accumulate=True)
