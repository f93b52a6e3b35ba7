"""Products of real occupied and virtual functions, without ever forming a pair density.

Within a tile of about 1.5 Å the functions span far fewer dimensions than there are functions.
Products are taken between the tile's own few, and rotated back afterwards.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from koopnet.numerics.products import eigh, gram, matmul

_BUNDLE = 160  # occupied functions, of neighbouring tiles, that are rotated back in one product


class Tile(NamedTuple):
    """A part of the grid with its own functions, and the maps back to those that they stand for."""

    points: Tensor  # (p,) indices into the grid
    occupied: Tensor  # (r, p)
    to_occupied: Tensor  # (n_occupied, r)
    virtual: Tensor  # (s, p)
    to_virtual: Tensor  # (n_virtual, s)

    def to(self, device: torch.device | str) -> "Tile":
        return Tile(*(part.to(device) for part in self))


@dataclass(frozen=True, eq=False)
class Tiles:
    """Potentials and densities are (k, points), and elements (occupied, k, virtual)."""

    tiles: Sequence[Tile]

    def elements(self, potentials: Tensor) -> Tensor:
        """⟨j|v|a⟩."""
        n_occupied, n_virtual = len(self.tiles[0].to_occupied), len(self.tiles[0].to_virtual)
        elements = potentials.new_zeros(n_occupied, len(potentials) * n_virtual)
        for tiles, sizes, to_occupied in self._bundles:
            stack = potentials.new_empty(sum(sizes), len(potentials), n_virtual)
            for tile, out in zip(tiles, stack.split(sizes), strict=True):
                own = potentials.gather(1, tile.points.expand(len(potentials), -1))
                local = matmul((tile.occupied[:, None] * own).flatten(0, 1), tile.virtual.T)
                matmul(local, tile.to_virtual.T, out.flatten(0, 1))
            elements += matmul(to_occupied, stack.flatten(1))
        return elements.view(n_occupied, -1, n_virtual)

    def superpose(self, amplitudes: Tensor, densities: Tensor) -> None:
        """The adjoint of :meth:`elements`, which it writes to these tiles' points."""
        (_, count, n_virtual), amplitudes = amplitudes.shape, amplitudes.flatten(1)
        for tiles, sizes, to_occupied in self._bundles:
            stack = matmul(to_occupied.T, amplitudes)
            for tile, own in zip(tiles, stack.split(sizes), strict=True):
                local = matmul(matmul(own.view(-1, n_virtual), tile.to_virtual), tile.virtual)
                local = local.unflatten(0, (-1, count)).mul_(tile.occupied[:, None])
                densities[:, tile.points] = local.sum(0)

    def excitation_energy(self, electrons: Tensor, holes: Tensor, potentials: Tensor) -> Tensor:
        """The energy (k,) of electrons (k, pairs, virtual) and holes (k, pairs, occupied)."""
        energies = potentials.new_zeros(len(potentials))
        for tile in self.tiles:
            moved = _density(electrons, tile.to_virtual, tile.virtual)
            moved -= _density(holes, tile.to_occupied, tile.occupied)
            energies += (moved * potentials[:, tile.points]).sum(1)
        return energies

    @cached_property
    def _bundles(self) -> list[tuple[list[Tile], list[int], Tensor]]:
        """Runs of tiles, with how many occupied functions each has, and their maps side by side."""
        ends = itertools.accumulate(len(tile.occupied) for tile in self.tiles)
        runs = (
            list(run) for _, run in itertools.groupby(self.tiles, lambda _: next(ends) // _BUNDLE)
        )
        return [
            (run, [len(t.occupied) for t in run], torch.cat([t.to_occupied for t in run], dim=1))
            for run in runs
        ]


def _density(combinations: Tensor, to_states: Tensor, functions: Tensor) -> Tensor:
    """The density (k, p) of ``combinations`` (k, m, states) in one tile."""
    values = matmul(matmul(combinations.flatten(0, 1), to_states), functions)
    return values.square_().unflatten(0, combinations.shape[:2]).sum(1)


def boxes(points: Tensor, edge: int) -> list[Tensor]:
    """Cut a box of ``points`` (n1, n2, n3) into even ones that have no longer edge."""
    cuts = [torch.arange(n).tensor_split(math.ceil(n / edge)) for n in points.shape]
    return [points[x[:, None, None], y[:, None], z] for x, y, z in itertools.product(*cuts)]


def compressed(values: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Local functions (r, p) and the map (n, r) from them back to ``values`` (n, p).

    Combinations that have less weight than the ``threshold`` are dropped.
    """
    if not threshold:
        return values.float(), torch.eye(len(values))
    # The rank is low, so a pivoted Cholesky factor spares the diagonalization of the whole.
    side = values if len(values) <= values.shape[1] else values.T
    factor, order, rank, _ = dpstrf(gram(side).double().numpy(), 1e-3 * threshold, lower=True)
    factor = torch.from_numpy(factor[:, :rank]).tril()[order.argsort()]
    weights, vectors = eigh(gram(factor.T))
    vectors = factor @ (vectors / weights.abs().sqrt())[:, weights > threshold]
    local, mixing = matmul(vectors.T.to(side), side).float(), vectors.float()
    return (local, mixing) if side is values else (mixing.T.contiguous(), local.T.contiguous())
