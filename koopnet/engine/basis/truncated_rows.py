"""Functions as rows of plane waves, without the waves that a smooth one does not reach."""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.numerics.products import gram, matmul

_DEPENDENT = 1e-6  # the overlap eigenvalue below which a combination is dropped
_COLUMNS = 8192  # plane waves in double precision at once


class TruncatedRows:
    """The waves fall into shells of kinetic energy, and the functions come sharpest first.

    Args:
        waves: All of them.
        cutoffs: In hartree, each shell's outer bound, from the inside.
        blocks: For each shell, (the functions that reach it, its waves).
    """

    def __init__(self, waves: PlaneWaves, cutoffs: Sequence[float], blocks: list[Tensor]) -> None:
        self.waves, self.cutoffs, self.blocks, self.dtype = waves, cutoffs, blocks, waves.dtype

    def __len__(self) -> int:
        return len(self.blocks[0])

    def groups(self) -> list[tuple[range, float]]:
        """The functions that end in the same shell, sharpest first, and that shell's cutoff."""
        ends = [0, *(len(block) for block in reversed(self.blocks))]
        spans = zip(ends, ends[1:], reversed(self.cutoffs), strict=False)
        return [(range(start, stop), cutoff) for start, stop, cutoff in spans if stop > start]

    def take(self, span: range, waves: PlaneWaves) -> Tensor:
        """Some functions of one group, as rows of those ``waves`` that they reach."""
        rows = torch.empty(len(span), len(waves), dtype=self.dtype)
        for members, block in self._shells(waves):
            rows[:, members] = block[span.start : span.stop]
        return rows

    def combine(self, coefficients: Tensor, waves: PlaneWaves | None = None) -> Tensor:
        """The combinations (k, waves), from (k, functions).

        Any ``waves`` of its own must end with some shell.
        """
        coefficients, waves = coefficients.to(self.dtype), waves or self.waves
        rows = coefficients.new_empty(len(coefficients), len(waves))
        for members, block in self._shells(waves):
            rows[:, members] = matmul(coefficients[:, : len(block)], block)
        return rows

    def project(self, rows: Tensor, waves: PlaneWaves | None = None, start: int = 0) -> Tensor:
        """⟨function|row⟩, (functions, k), for the functions from ``start`` on.

        ``waves`` are those of the rows, if they end with some shell. Mirrored rows must be real
        functions.
        """
        (members, block), *outer = self._shells(waves or self.waves)
        total = self.waves.inner(block[start:], rows[:, members])
        for members, block in outer:
            total[: max(0, len(block) - start)] += self.waves.inner(block[start:], rows[:, members])
        return total

    def orthonormalize(self) -> tuple[Tensor, Tensor]:
        """Orthonormalize in place, perhaps to fewer functions.

        Returns the overlap, and the transform (old, new).

        Each group is made orthogonal to the smoother ones, which leaves the zeros where they are.
        """
        overlap, *outer = (_overlap(block, self.waves.mirrored) for block in self.blocks)
        for part in outer:
            overlap[: len(part), : len(part)] += part
        transform, kept = overlap[:, :0], {len(self): 0}
        for span, _ in reversed(self.groups()):
            own, rest = slice(span.start, span.stop), slice(span.stop, None)
            shares = transform[rest].mH @ overlap[rest, own]
            new = torch.eye(len(self), len(span), dtype=overlap.dtype).roll(span.start, 0)
            new[rest] = -transform[rest] @ shares
            new = _independent(overlap[own, own] - shares.mH @ shares, new)
            transform = torch.cat([new, transform], dim=1)
            kept[span.start] = transform.shape[1]
        for block in self.blocks:
            size = kept[0] - kept[len(block)]
            _transform(block, transform[: len(block), :size], self.waves.mirrored)
        return overlap, transform

    def _shells(self, waves: PlaneWaves) -> list[tuple[Tensor | slice, Tensor]]:
        return list(zip(waves.shells(self.cutoffs), self.blocks, strict=False))


def _overlap(rows: Tensor, real: bool) -> Tensor:
    parts = _columns(rows, real)
    wide = torch.promote_types(parts[0].dtype, torch.float64)
    overlap = torch.zeros(len(rows), len(rows), dtype=wide)
    for part in parts:
        overlap += gram(part.to(wide)).T
    return overlap


def _transform(rows: Tensor, transform: Tensor, real: bool) -> None:
    """Apply a ``transform`` (old, new) in place, and in double precision."""
    for part in _columns(rows, real):
        part[: transform.shape[1]] = matmul(transform.T, part.to(transform.dtype))
    rows.resize_(transform.shape[1], rows.shape[1])


def _columns(rows: Tensor, real: bool) -> Sequence[Tensor]:
    columns = torch.view_as_real(rows).flatten(1) if real and rows.is_complex() else rows
    return columns.split(_COLUMNS, dim=1)


def _independent(overlap: Tensor, coefficients: Tensor) -> Tensor:
    """Orthonormal combinations of the columns, but for those that add next to nothing.

    Large coefficients are no reason to drop one. A sharp function needs them as soon as it overlaps
    with a nearly dependent combination of smooth ones, however much it adds.
    """
    weights, vectors = torch.linalg.eigh(overlap)
    return coefficients @ (vectors / weights.abs().sqrt())[:, weights > _DEPENDENT]
