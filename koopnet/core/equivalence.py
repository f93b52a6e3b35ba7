"""Orbitals that are the same but for their place."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.numerics.supercell import Supercell

_EQUIVALENT = 2e-3  # how closely the densities of equivalent orbitals agree


class Translations(NamedTuple):
    """How the n orbitals of a perfect crystal's supercell follow from the m of one cell.

    Attributes:
        originals: (m,), the indices of those.
        kinds: (n,), which of them each orbital is a copy of.
        shifts: (n, 3), how far it is moved, in units of the supercell's lattice vectors.
    """

    originals: Tensor
    kinds: Tensor
    shifts: Tensor

    @classmethod
    def none(cls, count: int) -> "Translations":
        indices = torch.arange(count)
        return cls(indices, indices, torch.zeros(count, 3, dtype=torch.float64))

    @classmethod
    def by_cells(cls, supercell: Supercell, sizes: Sequence[int]) -> "Translations":
        """The translations of blocks of these ``sizes``, each of which goes cell by cell."""
        blocks = torch.arange(sum(sizes)).split(list(sizes))
        kinds = torch.cat([block.repeat(len(supercell)) for block in blocks])
        cells = torch.cat([supercell.cells.repeat_interleave(size, 0) for size in sizes])
        shifts = cells.double() / torch.tensor(supercell.repeats)
        return cls((cells == 0).all(1).nonzero()[:, 0], kinds, shifts)

    def moved(self, density: Tensor, index: int) -> Tensor:
        """The density of the orbital ``index``, from the ``density`` of its original."""
        steps = (self.shifts[index] * torch.tensor(density.shape)).round().long()
        return density.roll(steps.tolist(), (0, 1, 2))


def invariants(densities: Iterable[Tensor], total: Tensor) -> Tensor:
    """Numbers of each orbital that no translation or rotation of the crystal changes, (n, 4)."""
    surroundings = total, 1 / (total.abs() + 0.1)

    def of(density: Tensor) -> Tensor:
        weights = density, density.square(), *surroundings
        return torch.stack([density.flatten() @ w.flatten().to(density) for w in weights])

    return torch.stack(list(map(of, densities)))


def look_alike(marks: Tensor, tolerance: float = _EQUIVALENT) -> Tensor:
    """A mask (n, n) of the orbitals whose :func:`invariants` agree, as equivalent ones do."""
    return torch.isclose(marks[:, None], marks, rtol=tolerance, atol=0).all(2)
