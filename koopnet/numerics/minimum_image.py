"""The Coulomb kernel between nearest images, as kcp.x takes it. Atomic units."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import is_orthogonal, reduced, volume


def minimum_image_kernel(cell: Tensor, shape: Sequence[int]) -> Tensor:
    """The spectrum of 1/r to the nearest image: its far part sampled, and the rest exact."""
    lattice, voxel = reduced(cell), volume(cell) / math.prod(shape)
    steps = itertools.product([0] if is_orthogonal(lattice) else [-1, 0, 1], repeat=3)
    lattice = lattice.to(cell)
    axes = (torch.arange(n, device=cell.device, dtype=cell.dtype) / n for n in shape)
    points = (torch.cartesian_prod(*axes) @ cell @ lattice.inverse() + 0.5) % 1 - 0.5
    distances = (((points + step) @ lattice).norm(dim=1) for step in cell.new_tensor([*steps]))
    beta, r = (
        0.35 / voxel ** (1 / 3),
        reduce(torch.minimum, distances).view(*shape).clamp(min=1e-12),
    )
    far = torch.fft.rfftn(torch.erf(beta * r) / r).real * voxel
    return far + near_part(cell, shape, beta)


def near_part(cell: Tensor, shape: Sequence[int], beta: Tensor | float) -> Tensor:
    """The spectrum of erfc(βr)/r."""
    g2 = FourierGrid(cell, shape).g2.clamp(min=1e-12)
    return -4 * math.pi * torch.expm1(-g2 / (4 * beta**2)) / g2
