"""A crystal's supercell, which is also its mesh of k-points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.build.supercells import lattice_points_in_supercell
from torch import Tensor

from koopnet.runtime.errors import KoopnetError, check_number

_MOST_REPEATS = 16


class Tiling:
    """A supercell of N cells, of any shape, such as a cube of an fcc crystal's.

    Attributes:
        matrix: (3, 3), whose rows are its lattice vectors in units of the cell's.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __len__(self) -> int:
        return round(abs(float(self.matrix.det())))

    def __str__(self) -> str:
        if self.matrix.equal(self.matrix.diag().diag()):
            return " × ".join(map(str, self.matrix.diag().long().tolist()))
        return str(self.matrix.long().tolist()).replace(" ", "")

    @cached_property
    def translations(self) -> Tensor:
        """The place of each cell in units of the supercell's lattice vectors, (N, 3)."""
        return _points_within(self.matrix)

    @cached_property
    def cells(self) -> Tensor:
        """The cells as whole numbers, (N, 3)."""
        return (self.translations @ self.matrix).round()

    @cached_property
    def k_points(self) -> Tensor:
        """The k-points (N, 3) that fold onto Γ, in units of the cell's reciprocal vectors."""
        k = _points_within(self.matrix.T)
        return k - k.round()

    @cached_property
    def separations(self) -> Tensor:
        """The index of each cell less each other one, (N, N)."""
        return self.index(self.cells[:, None] - self.cells)

    def index(self, cells: Tensor) -> Tensor:
        """The indices (...,) of any cells (..., 3)."""
        known, order = self._names(self.cells).sort()
        return order[torch.searchsorted(known, self._names(cells))]

    def of(self, primitive: Atoms) -> Atoms:
        """The supercell's atoms, cell by cell."""
        vectors = primitive.cell.array
        positions = (self.cells.double().numpy() @ vectors)[:, None] + primitive.positions
        cell, numbers = self.matrix.numpy() @ vectors, np.tile(primitive.numbers, len(self))
        return Atoms(numbers, positions.reshape(-1, 3), cell=cell, pbc=True)

    def _names(self, cells: Tensor) -> Tensor:
        n = len(self)
        i, j, l = ((cells.double() @ self.matrix.inverse() * n).round().long() % n).unbind(-1)
        return (i * n + j) * n + l


@dataclass(frozen=True)
class Supercell(Tiling):
    """A supercell along the cell's own axes, which is a regular mesh of k-points and has a grid.

    Cell (i, j, l) has the same index as the k-point (i/n1, j/n2, l/n3).
    ``shape`` is always that of the whole supercell's grid.
    """

    repeats: tuple[int, ...] = (1, 1, 1)

    def __len__(self) -> int:
        return math.prod(self.repeats)

    def __post_init__(self) -> None:
        vars(self)["matrix"] = torch.tensor(self.repeats).double().diag()

    @cached_property
    def translations(self) -> Tensor:
        return self.cells.double() / torch.tensor(self.repeats)

    @cached_property
    def cells(self) -> Tensor:
        """The cells as whole numbers, (N, 3)."""
        return torch.cartesian_prod(*map(torch.arange, self.repeats))

    @cached_property
    def k_points(self) -> Tensor:
        """The k-points (N, 3) in units of the reciprocal lattice vectors, from −1/2 to 1/2."""
        return self.translations - (self.translations > 0.5).double()

    @cached_property
    def opposite(self) -> Tensor:
        """The index of −k, (N,)."""
        return self.index(-self.cells)

    @cached_property
    def half(self) -> Tensor:
        """The indices of one of each k and −k."""
        return (torch.arange(len(self)) <= self.opposite).nonzero()[:, 0]

    def index(self, cells: Tensor) -> Tensor:
        """The indices (...,) of any cells (..., 3)."""
        i, j, l = (cells % torch.tensor(self.repeats)).unbind(-1)
        return (i * self.repeats[1] + j) * self.repeats[2] + l

    def whole_zone(self, half: Sequence[Tensor]) -> Tensor:
        """The values (N, ...) from those at ``half``, of something real in the supercell."""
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
        """Rows (b, points), cell by cell as (N, b, points of a cell)."""
        sizes = [x for n, size in zip(self.repeats, shape, strict=True) for x in (n, size // n)]
        blocks = values.reshape(len(values), *sizes).permute(1, 3, 5, 0, 2, 4, 6)
        return blocks.reshape(len(self), len(values), -1)

    def join(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of :meth:`split`."""
        inner = [size // n for n, size in zip(self.repeats, shape, strict=True)]
        blocks = values.reshape(*self.repeats, -1, *inner).permute(3, 0, 4, 1, 5, 2, 6)
        return blocks.flatten(1)

    def first_cell(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """The first cell's part (..., points of a cell) of values (..., points)."""
        x, y, z = (size // n for n, size in zip(self.repeats, shape, strict=True))
        return values.unflatten(-1, shape)[..., :x, :y, :z].flatten(-3)

    def repeated(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of :meth:`first_cell`, for something periodic."""
        rows = values.reshape(1, -1, values.shape[-1]).expand(len(self), -1, -1)
        return self.join(rows, shape).view(*values.shape[:-1], -1)

    def periodic_sum(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """Each row added to all its translations, (b, points)."""
        return self.repeated(self.split(values, shape).sum(0), shape)

    def overlaps(self, left: Tensor, right: Tensor, shape: Sequence[int]) -> Tensor:
        """The overlaps (k, N, b) of ``left`` (b, points) in each cell and ``right`` (k, ...)."""
        pairs = self.split(left, shape).flatten(0, 1) @ self.split(right, shape).flatten(0, 1).T
        pairs = pairs.view(len(self), len(left), len(self), len(right))
        origins = self.separations.T
        return pairs[origins, :, torch.arange(len(self))].sum(1).permute(2, 0, 1)

    def unfolded(self, blocks: Tensor) -> Tensor:
        """The whole matrix (N n, N n) from its blocks ⟨R|…|0⟩, (N, n, n)."""
        whole = blocks[self.separations]
        return whole.transpose(1, 2).reshape(len(self) * blocks.shape[1], -1)


def given_supercell(value: Any) -> Supercell:
    """The user's supercell, from one whole number or three."""
    repeats = list(value) if isinstance(value, Sequence | np.ndarray) else [value] * 3
    if isinstance(value, str) or len(repeats) != 3:
        raise KoopnetError(f"supercell={value} must be a whole number or three, as in [4,4,2]")
    for n in repeats:
        check_number("supercell", n, 1, _MOST_REPEATS, whole=True)
    return Supercell(tuple(map(int, repeats)))


def given_tiling(value: Any) -> Tiling:
    """The user's supercell of any shape, from one whole number, three, or three rows of three."""
    try:
        matrix = np.array(value)
    except ValueError:
        matrix = np.zeros((0, 0))
    if matrix.ndim < 2:
        return Tiling(given_supercell(value).matrix)
    whole = matrix.shape == (3, 3) and matrix.dtype.kind == "i"
    if not (whole and 1 <= abs(round(np.linalg.det(matrix))) <= 4096):
        raise KoopnetError(
            f"supercell={value} must be three independent rows of three whole numbers, as in "
            "[[-2,2,2],[2,-2,2],[2,2,-2]]"
        )
    return Tiling(torch.tensor(matrix).double())


def _points_within(matrix: Tensor) -> Tensor:
    return torch.tensor(lattice_points_in_supercell(matrix.round().long().numpy()))
