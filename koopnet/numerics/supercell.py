"""A crystal's supercell, which is also its mesh of k-points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Supercell:
    """N cells. Cell (i, j, l) has the same index as the k-point (i/n1, j/n2, l/n3).

    ``shape`` is always that of the whole supercell's grid.
    """

    repeats: tuple[int, ...] = (1, 1, 1)

    def __len__(self) -> int:
        return math.prod(self.repeats)

    def __str__(self) -> str:
        return " × ".join(map(str, self.repeats))

    @property
    def matrix(self) -> Tensor:
        """As for a :class:`Tiling`."""
        return torch.tensor(self.repeats).double().diag()

    @cached_property
    def cells(self) -> Tensor:
        """(N, 3) whole numbers."""
        return torch.cartesian_prod(*map(torch.arange, self.repeats))

    @cached_property
    def k_points(self) -> Tensor:
        """(N, 3) in units of the reciprocal lattice vectors, from −1/2 to 1/2."""
        k = self.cells.double() / torch.tensor(self.repeats)
        return k - (k > 0.5).double()

    @cached_property
    def opposite(self) -> Tensor:
        """(N,), the index of −k."""
        return self.index(-self.cells)

    @cached_property
    def half(self) -> Tensor:
        """The indices of one of each k and −k."""
        return (torch.arange(len(self)) <= self.opposite).nonzero()[:, 0]

    def index(self, cells: Tensor) -> Tensor:
        """(...,) of any cells (..., 3)."""
        i, j, l = (cells % torch.tensor(self.repeats)).unbind(-1)
        return (i * self.repeats[1] + j) * self.repeats[2] + l

    def whole_zone(self, half: Sequence[Tensor]) -> Tensor:
        """(N, ...) from the values at ``half``, of something that is real in the supercell."""
        whole = half[0].new_zeros(
            len(self), *half[0].shape, dtype=torch.promote_types(half[0].dtype, torch.complex64)
        )
        for index, value in zip(self.half.tolist(), half, strict=True):
            whole[self.opposite[index]], whole[index] = value.conj(), value
        return whole

    def to_k(self, values: Tensor) -> Tensor:
        """Σ_R exp(−ik·R) f_R, along the first axis."""
        return torch.fft.fftn(values.unflatten(0, self.repeats), dim=(0, 1, 2)).flatten(0, 2)

    def to_cells(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`to_k`."""
        return torch.fft.ifftn(values.unflatten(0, self.repeats), dim=(0, 1, 2)).flatten(0, 2)

    def real_to_cells(self, half: Sequence[Tensor]) -> Tensor:
        """The real part of :meth:`to_cells` of the :meth:`whole_zone`, in real numbers."""
        angles = 2 * math.pi * self.cells.double() @ self.k_points[self.half].T
        shares = (1 + (self.opposite[self.half] != self.half)) / len(self)
        weights = torch.cat([shares * angles.cos(), -shares * angles.sin()], dim=1)
        imaginary = [value.imag if value.is_complex() else 0 * value for value in half]
        parts = torch.stack([*(value.real for value in half), *imaginary])
        return torch.tensordot(weights.to(parts), parts, 1)

    def split(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """From (b, points) to (N, b, points of a cell)."""
        sizes = [x for n, size in zip(self.repeats, shape, strict=True) for x in (n, size // n)]
        blocks = values.reshape(len(values), *sizes).permute(1, 3, 5, 0, 2, 4, 6)
        return blocks.reshape(len(self), len(values), -1)

    def join(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of :meth:`split`."""
        inner = [size // n for n, size in zip(self.repeats, shape, strict=True)]
        blocks = values.reshape(*self.repeats, -1, *inner).permute(3, 0, 4, 1, 5, 2, 6)
        return blocks.flatten(1)

    def first_cell(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """From (..., points) to (..., points of a cell)."""
        x, y, z = (size // n for n, size in zip(self.repeats, shape, strict=True))
        return values.unflatten(-1, shape)[..., :x, :y, :z].flatten(-3)

    def repeated(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of :meth:`first_cell`, for something periodic."""
        rows = values.reshape(1, -1, values.shape[-1]).expand(len(self), -1, -1)
        return self.join(rows, shape).view(*values.shape[:-1], -1)

    def periodic_sum(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """(b, points), each row added to all its translations."""
        return self.repeated(self.split(values, shape).sum(0), shape)

    def overlaps(self, left: Tensor, right: Tensor, shape: Sequence[int]) -> Tensor:
        """(k, N, b), of ``left`` (b, points), moved to each cell, with ``right`` (k, points)."""
        pairs = self.split(left, shape).flatten(0, 1) @ self.split(right, shape).flatten(0, 1).T
        pairs = pairs.view(len(self), len(left), len(self), len(right))
        origins = self.index(self.cells - self.cells[:, None])
        return pairs[origins, :, torch.arange(len(self))].sum(1).permute(2, 0, 1)

    def unfolded(self, blocks: Tensor) -> Tensor:
        """The whole matrix (N n, N n) from its blocks ⟨R|…|0⟩, (N, n, n)."""
        whole = blocks[self.index(self.cells[:, None] - self.cells)]
        return whole.transpose(1, 2).reshape(len(self) * blocks.shape[1], -1)
