"""Periodic functions as rows of plane-wave coefficients, and their values on a grid."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.numerics.grid import reciprocal
from koopnet.numerics.products import matmul
from koopnet.numerics.units import BOHR

_BATCH_POINTS = 2**19  # grid values transformed at once, so that they stay in cache


class PlaneWaves:
    """The waves with |k + G|²/2 ≤ ``cutoff``. Rows are orthonormal coordinates, in float32.

    At Γ they are real: the coefficients of cos(G·r) + sin(G·r). Elsewhere they are those of
    exp(i(k + G)·r). If −k is k again, the waves are ``mirrored``, and all functions are kept real.

    Args:
        cell: (3, 3) in bohr.
        cutoff: In hartree.
        k: (3,) in units of the reciprocal lattice vectors, or nothing for Γ.
    """

    def __init__(self, cell: Tensor, cutoff: float, k: Tensor | None = None) -> None:
        self.cutoff, self.real = cutoff, k is None
        shift = torch.zeros(3, dtype=cell.dtype) if k is None else k
        self.k, self.mirrored = shift, bool((2 * shift % 1 == 0).all())
        reach = (math.sqrt(2 * cutoff) * cell.norm(dim=1) / (2 * math.pi) + shift.abs()).floor()
        self.axes = [torch.arange(-m, m + 1, dtype=cell.dtype) for m in reach.tolist()]
        vectors = (torch.cartesian_prod(*self.axes) + shift) @ reciprocal(cell)
        self.inside = (vectors.square().sum(1) <= 2 * cutoff).nonzero()[:, 0]
        self.vectors = vectors[self.inside]
        self.kinetic = self.vectors.square().sum(1) / 2
        self.nominal = self.kinetic  # what waves are chosen by, even once they are moved
        self.dtype = torch.float32 if self.real else torch.complex64

    def __len__(self) -> int:
        return len(self.inside)

    @property
    def indices(self) -> Tensor:
        """The Miller indices of each G, (waves, 3)."""
        sizes = [len(axis) for axis in self.axes]
        places = np.stack(np.unravel_index(self.inside.numpy(), sizes), axis=1)
        return torch.from_numpy(places - np.array(sizes) // 2)

    def moved(self, step: Tensor) -> "PlaneWaves":
        """The waves of these G at k + ``step``, in bohr⁻¹. A basis then changes smoothly with k."""
        other = copy.copy(self)
        other.vectors, other.mirrored = self.vectors + step, False
        other.kinetic = other.vectors.square().sum(1) / 2
        return other

    def shells(self, cutoffs: Sequence[float]) -> list[Tensor | slice]:
        """Which waves lie between each of these ascending cutoffs and the one before."""
        if len(cutoffs) == 1:
            return [slice(None)]
        shell = torch.bucketize(self.nominal, self.kinetic.new_tensor(cutoffs[:-1]))
        return [(shell == index).nonzero()[:, 0] for index in range(int(shell.max()) + 1)]

    def only(self, members: Tensor | slice) -> "PlaneWaves":
        """A subset of the waves, in the same order. With each G, it must hold −G."""
        other = copy.copy(self)
        other.vectors, other.kinetic = self.vectors[members], self.kinetic[members]
        other.nominal, other.inside = self.nominal[members], self.inside[members]
        reach = (indices := other.indices).abs().amax(0)
        other.axes = [torch.arange(-m, m + 1).to(self.kinetic) for m in reach.tolist()]
        (i, j, l), (_, n2, n3) = (indices + reach).T, map(len, other.axes)
        other.inside = (i * n2 + j) * n3 + l
        return other

    def shared_with(self, other: "PlaneWaves") -> tuple[Tensor, Tensor]:
        """The indices here and in the ``other`` of each G that both have."""
        ours, theirs = (w.indices.numpy() @ [2**24, 2**12, 1] for w in (self, other))
        _, here, there = np.intersect1d(ours, theirs, return_indices=True)
        return torch.from_numpy(here), torch.from_numpy(there)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """⟨left_i|right_j⟩."""
        if self.mirrored and not self.real:
            left, right = (torch.view_as_real(rows).flatten(1) for rows in (left, right))
        return matmul(right.conj(), left.T).mH

    def derivative(self, rows: Tensor, axis: int) -> Tensor:
        """Along a Cartesian axis."""
        scaled = rows * self.vectors[:, axis].float()
        return scaled.flip(1) if self.real else 1j * scaled

    def from_exponentials(self, coefficients: Tensor) -> Tensor:
        """Rows from the coefficients of exp(i(k + G)·r), which at Γ must be a real function's."""
        return coefficients.real - coefficients.imag if self.real else coefficients

    def real_part(self, rows: Tensor) -> Tensor:
        """The functions' real part, if the waves are ``mirrored``. Other rows stay as they are."""
        return (rows + rows.flip(1).conj()) / 2 if self.mirrored and not self.real else rows

    def place(self, transforms: Mapping[str, Tensor], atoms: Atoms, free: float = 0) -> Tensor:
        """Each element's functions on each of its atoms, and then each wave below ``free``.

        ``transforms`` holds the functions' Fourier transforms, (functions, waves).
        """
        scale = math.sqrt(BOHR**3 / atoms.get_volume())
        scaled = {s: (scale * values).to(torch.complex64) for s, values in transforms.items()}
        sizes = [len(transforms[symbol]) for symbol in atoms.symbols]
        slow = (self.nominal < free).nonzero()
        rows = torch.zeros(sum(sizes) + len(slow), len(self), dtype=self.dtype)
        *parts, rest = rows.split([*sizes, len(slow)])
        rest.scatter_(1, slow, 1)
        if self.mirrored and not self.real:  # cos + sin, since the opposite waves come in reverse
            rest.copy_(((1 - 1j) * rest + (1 + 1j) * rest.flip(0)) / 2)
        for out, symbol, position in zip(
            parts, atoms.symbols, torch.tensor(atoms.positions) / BOHR, strict=True
        ):
            phases = torch.exp(-1j * (self.vectors @ position)).to(torch.complex64)
            out.copy_(self.from_exponentials(scaled[symbol] * phases))
        return rows

    def batches(self, rows: Tensor, shape: Sequence[int]) -> Sequence[Tensor]:
        return rows.split(max(1, _BATCH_POINTS // math.prod(shape)))

    def to_grid(self, rows: Tensor, shape: Sequence[int]) -> Tensor:
        """The values (b, points), without the factor exp(ik·r).

        A fine enough grid keeps each row's norm.
        """
        if len(batches := self.batches(rows, shape)) > 1:
            values = rows.new_empty(len(rows), math.prod(shape))
            for batch, out in zip(batches, self.batches(values, shape), strict=True):
                out.copy_(self.to_grid(batch, shape))
            return values
        box = rows.new_zeros(len(rows), math.prod(map(len, self.axes)))
        box = box.index_copy_(1, self.inside, rows).view(len(rows), *map(len, self.axes))
        x, y, z = self._factors(shape)
        box = _reals(matmul(self._separate(box).flatten(0, 2), z.T))
        box = matmul(y, box.view(len(rows) * x.shape[1], y.shape[1], box.shape[1]))
        box = matmul(x, box.view(len(rows), x.shape[1], math.prod(box.shape[1:])))
        return self._numbers(box.flatten(1))

    def orbitals(self, rows: Tensor, shape: Sequence[int]) -> Tensor:
        """The values with the factor exp(ik·r). They are real if the waves are ``mirrored``."""
        values = self.to_grid(rows, shape)
        if self.real:
            return values
        x, y, z = (
            torch.exp(2j * math.pi * k * torch.arange(n) / n)
            for k, n in zip(self.k.tolist(), shape, strict=True)
        )
        values *= (x[:, None, None] * y[:, None] * z).flatten()
        return values.real.contiguous() if self.mirrored else values

    def from_grid(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """The adjoint of :meth:`to_grid`."""
        x, y, z = self._factors(shape)
        values = _reals(values.to(self.dtype).reshape(-1, len(x), len(y) * len(z)))
        box = self._numbers(matmul(y.T, matmul(x.T, values).unflatten(2, (len(y), -1))))
        box = matmul(box.flatten(0, 2), z.conj()).unflatten(0, box.shape[:3])
        return self._separate(box, back=True).flatten(1).index_select(1, self.inside)

    def _factors(self, shape: Sequence[int]) -> list[Tensor]:
        """The waves fill a small part of the grid's spectrum, so three products beat an FFT.

        Those along x and y are the larger ones, and are always real, which halves their cost.
        """
        axes = zip(self.axes, shape, (True, True, self.real), strict=True)
        return [_factor(len(axis) // 2, n, real) for axis, n, real in axes]

    def _numbers(self, reals: Tensor) -> Tensor:
        """The inverse of :func:`_reals`, for values of these waves."""
        if self.real:
            return reals
        return torch.view_as_complex(reals.unflatten(-1, (reals.shape[-1] // 2, 2)))

    def _separate(self, box: Tensor, back: bool = False) -> Tensor:
        """The rows in products of the :meth:`_factors`. A real one is cas = cos + sin."""
        if self.real:
            return box.flip(1).add_(box.flip(2)).add_(box.flip(3)).sub_(box.flip(1, 2, 3)).div_(2)
        # exp(ix) = (1 − i) (i cas(x) + cas(−x)) / 2
        i = -1j if back else 1j
        box = box.flip(1).add_(box, alpha=i)
        return box.flip(2).add_(box, alpha=i).mul_(-i / 2)


def _reals(values: Tensor) -> Tensor:
    """Along the last axis, each complex number becomes its two parts."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values


@lru_cache(maxsize=64)
def _factor(reach: int, points: int, real: bool) -> Tensor:
    """The waves along one axis, (points, 2 reach + 1)."""
    angles = torch.outer(torch.arange(points), torch.arange(-reach, reach + 1)).double()
    waves = torch.exp(2j * math.pi / points * angles) / points**0.5
    return (waves.real + waves.imag).float() if real else waves.to(torch.complex64)
