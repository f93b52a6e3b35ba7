"""The response of independent electrons, without ever forming a pair density.

Within a tile of about 1.5 Å the orbitals span far fewer dimensions than there are orbitals.
Products are taken between the tile's own few functions, and rotated back afterwards.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from koopnet.core.products import eigh, gram, matmul

_TILE_EDGE = 11  # grid points
PAIRS = 24
_BATCH = 32  # potentials in one product; more would fall out of the processor's cache


class _Tile(NamedTuple):
    points: Tensor  # (p,) indices into the grid
    occupied: Tensor  # (r, p)
    to_occupied: Tensor  # (n_occupied, r)
    virtual: Tensor  # (s, p)
    to_virtual: Tensor  # (n_virtual, s)


class LinearResponse(Protocol):
    """−χ₀ on a grid, in two halves. Matrix elements are real, (m, k, n) for k potentials.

    Attributes:
        gaps: (m, 1, n), the transition energy of each element.
        voxel: The volume of one grid point.
    """

    gaps: Tensor
    voxel: float

    def matrix_elements(self, potentials: Tensor) -> Tensor: ...
    def densities(self, elements: Tensor) -> Tensor: ...


class Susceptibility(LinearResponse, Protocol):
    n_points: int

    def third_order(self, potentials: Tensor) -> Tensor: ...


class RealSusceptibility:
    """δρ = 4 Σ_ja φ_j φ_a ⟨j|v|a⟩ / (ε_a − ε_j), which is −χ₀v, in float32 on ``device``.

    Args:
        orbitals: (states, points), canonical, each row of norm 1.
        energies: (states,).
        n_occupied: How many of the states are occupied.
        shape: The grid's.
        voxel: The volume of one grid point.
        compression: Combinations of orbitals with less weight in a tile are dropped there.
        device: Where the products run.
    """

    def __init__(
        self,
        orbitals: Tensor,
        energies: Tensor,
        n_occupied: int,
        shape: Sequence[int],
        voxel: float,
        compression: float,
        device: torch.device,
    ) -> None:
        self.voxel, self.n_points = voxel, math.prod(shape)
        occupied, virtual = energies[:n_occupied], energies[n_occupied:]
        self.gaps = (virtual - occupied[:, None])[:, None].float().to(device)

        self.tiles = []
        for points in tiles(shape):
            values = orbitals[:, points]
            local = _compress(values[:n_occupied], compression)
            if len(local[0]):
                parts = points, *local, *_compress(values[n_occupied:], compression)
                self.tiles.append(_Tile(*(part.to(device) for part in parts)))

    def matrix_elements(self, potentials: Tensor) -> Tensor:
        """⟨j|v_k|a⟩ as (occupied, k, virtual), for potentials (k, points)."""
        if len(potentials) > _BATCH:
            return torch.cat([self.matrix_elements(v) for v in potentials.split(_BATCH)], dim=1)
        n_occupied, _, n_virtual = self.gaps.shape
        elements = potentials.new_zeros(n_occupied, len(potentials) * n_virtual)
        for tile in self.tiles:
            weighted = tile.occupied[:, None] * potentials[:, tile.points]
            local = weighted @ tile.virtual.T @ tile.to_virtual.T
            elements.addmm_(tile.to_occupied, local.flatten(1))
        return elements.view(n_occupied, -1, n_virtual)

    def densities(self, elements: Tensor) -> Tensor:
        """δρ (k, points) from :meth:`matrix_elements`."""
        _, count, n_virtual = elements.shape
        if count > _BATCH:
            return torch.cat([self.densities(batch) for batch in elements.split(_BATCH, dim=1)])
        amplitudes = (elements * (4 / self.voxel / self.gaps)).flatten(1)
        densities = elements.new_zeros(count, self.n_points)
        for tile in self.tiles:
            local = (tile.to_occupied.T @ amplitudes).view(-1, count, n_virtual) @ tile.to_virtual
            densities[:, tile.points] = (local @ tile.virtual).mul_(tile.occupied[:, None]).sum(0)
        return densities

    def third_order(self, potentials: Tensor) -> Tensor:
        """Twice the energy of third order, (k,), in self-consistent potentials (k, points).

        It is the potential at the excited electrons less that at their holes. Only the strongest
        electron-hole pairs count: in the far ones, the two see the same potential.
        """
        if len(potentials) > _BATCH // 4:
            return torch.cat([self.third_order(v) for v in potentials.split(_BATCH // 4)])
        electrons, holes = strongest_pairs(self.matrix_elements(potentials) / self.gaps)
        energies = potentials.new_zeros(len(potentials))
        for tile in self.tiles:
            moved = (electrons @ tile.to_virtual @ tile.virtual).square_().sum(1)
            moved -= (holes @ tile.to_occupied @ tile.occupied).square_().sum(1)
            energies += (moved * potentials[:, tile.points]).sum(1)
        return 4 * energies.cpu().double()


def strongest_pairs(amplitudes: Tensor) -> tuple[Tensor, Tensor]:
    """Electrons (k, pairs, virtual) and holes (k, pairs, occupied), each with its pair's norm."""
    amplitudes = amplitudes.transpose(0, 1)
    strengths = (amplitudes @ amplitudes.mT).cpu().double()
    holes = torch.linalg.eigh(strengths).eigenvectors[..., -PAIRS:].mT.to(amplitudes)
    electrons = holes @ amplitudes
    return electrons, holes * electrons.norm(dim=2, keepdim=True)


def tiles(shape: Sequence[int], edge: int = _TILE_EDGE) -> Iterator[Tensor]:
    """The indices of each tile's points."""
    indices = torch.arange(math.prod(shape)).view(*shape)
    edges = [torch.arange(n).tensor_split(math.ceil(n / edge)) for n in shape]
    for x, y, z in itertools.product(*edges):
        yield indices[x[:, None, None], y[:, None], z].flatten()


def _compress(values: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Local functions (r, p) and the map (n, r) from them back to ``values`` (n, p)."""
    values = values.double()
    if not threshold:
        return values.float(), torch.eye(len(values))
    # The rank is low, so a pivoted Cholesky factor spares the diagonalization of the whole.
    side = values if len(values) <= values.shape[1] else values.T
    factor, order, rank, _ = dpstrf(gram(side).numpy(), 1e-3 * threshold, lower=True)
    factor = torch.from_numpy(factor[:, :rank]).tril()[order.argsort()]
    weights, vectors = eigh(gram(factor.T))
    vectors = factor @ (vectors / weights.abs().sqrt())[:, weights > threshold]
    local, mixing = matmul(vectors.T, side).float(), vectors.float()
    return (local, mixing) if side is values else (mixing.T.contiguous(), local.T.contiguous())
