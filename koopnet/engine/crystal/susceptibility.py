"""The response of independent electrons in a supercell, from the primitive cell's Bloch states.

A potential is split into its waves q, each of which takes k to k + q. As at Γ, products are taken
between the few real functions that all states span within a tile, and those serve every cell.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet.core.supercell import Supercell
from koopnet.engine.crystal.ground_state import BlochStates, CrystalState
from koopnet.engine.susceptibility import PAIRS, tiles

_TILE_EDGE = 8  # grid points; compressing a tile costs their ninth power
_ABSENT = 1e3  # hartree, for the states that a k-point has fewer than another


class _Tile(NamedTuple):
    points: Tensor  # (p,) indices into the primitive cell's grid
    occupied: Tensor  # (r, p)
    to_occupied: Tensor  # (N, n_occupied, r)
    virtual: Tensor  # (s, p)
    to_virtual: Tensor  # (N, n_virtual, s)


class BlochSusceptibility:
    """Equal to the whole supercell's. ``states`` are those of half the zone."""

    def __init__(
        self,
        ground: CrystalState,
        states: Sequence[BlochStates],
        compression: float,
        device: torch.device | str,
    ) -> None:
        self.supercell = supercell = ground.supercell
        whole, n = ground.system.repeated(supercell), ground.n_occupied
        self.shape, self.voxel, self.n_points = whole.shape, whole.voxel, math.prod(whole.shape)

        most = max(len(s.energies) for s in states)
        padded = [pad(s.energies, (0, most - len(s.energies)), value=_ABSENT) for s in states]
        energies = supercell.whole_zone(padded).real.float()
        # Elements are (k + q, q, occupied, virtual), with one of each q and −q standing for both.
        cells, half = supercell.cells, supercell.half
        self.origins = supercell.index(cells - cells[half, None])
        gaps = energies[:, None, None, n:] - energies[self.origins.T, :n, None]
        self.gaps = gaps.flatten(0, 2).repeat_interleave(2, dim=1)[:, None].to(device)
        shares = (1 + (supercell.opposite[half] != half)).sqrt()
        self.shares = shares.repeat_interleave(n)[:, None].to(device)
        angles = 2 * math.pi * supercell.k_points[half] @ cells.T.double()
        self.phases = (torch.exp(-1j * angles) / len(supercell)).to(torch.cfloat).to(device)

        self.tiles = []
        for points in tiles(ground.system.shape, _TILE_EDGE):
            values = [pad(s.values[:, points], (0, 0, 0, most - len(s.values))) for s in states]
            local = _compress(supercell, [v[:n] for v in values], compression)
            if len(local[0]):
                parts = points, *local, *_compress(supercell, [v[n:] for v in values], compression)
                self.tiles.append(_Tile(*(part.to(device) for part in parts)))

    def matrix_elements(self, potentials: Tensor) -> Tensor:
        elements = [torch.view_as_real(self._transitions(v) * self.shares) for v in potentials]
        return torch.stack([e.flatten(0, 1).flatten(1) for e in elements], dim=1)

    def densities(self, elements: Tensor) -> Tensor:
        amplitudes = (elements * (4 / self.voxel / self.gaps)).unbind(1)
        shape = len(self.supercell), len(self.shares), -1, 2
        return torch.stack(
            [
                self._density(torch.view_as_complex(a.reshape(shape)) * self.shares)
                for a in amplitudes
            ]
        )

    def third_order(self, potentials: Tensor) -> Tensor:
        """As at Γ."""
        return torch.stack([self._third_order(v) for v in potentials]).cpu().double()

    def _transitions(self, potential: Tensor) -> Tensor:
        """⟨a, k + q|v|j, k⟩ as (k + q, q and j, a)."""
        cells, count = self.supercell.split(potential[None], self.shape)[:, 0], len(self.supercell)
        result = self.phases.new_zeros(count, len(self.shares), self.gaps.shape[2] // 2)
        for tile in self.tiles:
            local = (tile.occupied * cells[:, None, tile.points]) @ tile.virtual.T
            waves = (self.phases @ local.flatten(1).to(torch.cfloat)).unflatten(1, local.shape[1:])
            halfway = self._initial_states(tile) @ waves
            halfway = halfway.view(len(self.shares), count, -1).transpose(0, 1)
            result.baddbmm_(halfway, tile.to_virtual.mH)
        return result

    def _density(self, amplitudes: Tensor) -> Tensor:
        """The adjoint of :meth:`_transitions`."""
        count = len(self.supercell)
        cells = self.gaps.new_zeros(count, self.n_points // count)
        for tile in self.tiles:
            initial = self._initial_states(tile)
            halfway = (amplitudes @ tile.to_virtual).transpose(0, 1).reshape(*initial.shape[:2], -1)
            waves = initial.mH @ halfway
            local = (self.phases.mH @ waves.flatten(1)).real.reshape(count, *waves.shape[1:])
            cells[:, tile.points] = (local @ tile.virtual).mul_(tile.occupied).sum(1)
        return self.supercell.join(cells[:, None], self.shape)[0]

    def _initial_states(self, tile: _Tile) -> Tensor:
        """(q, j and k + q, r)."""
        return tile.to_occupied[self.origins].transpose(1, 2).flatten(1, 2)

    def _third_order(self, potential: Tensor) -> Tensor:
        supercell, count = self.supercell, len(self.supercell)
        gaps = self.gaps[:, 0, ::2].view(count, len(self.shares), -1)
        half = (self._transitions(potential) / gaps).unflatten(1, (len(self.origins), -1))
        # All of them as (k, j, k + q, a), with those of −q from time reversal.
        amplitudes = half.new_zeros(count, half.shape[2], count, half.shape[3])
        initial, final, opposite = self.origins.T, torch.arange(count)[:, None], supercell.opposite
        amplitudes[opposite[initial], :, opposite[final]] = half.conj()
        amplitudes[initial, :, final] = half
        amplitudes = amplitudes.flatten(0, 1).flatten(1)

        strengths = (amplitudes @ amplitudes.mH).cpu()
        holes = torch.linalg.eigh(strengths).eigenvectors[:, -PAIRS:].T.to(amplitudes)
        electrons = holes.conj() @ amplitudes
        holes = holes.conj() * electrons.norm(dim=1, keepdim=True)
        cells, energy = supercell.split(potential[None], self.shape)[:, 0], potential.new_zeros(())
        for tile in self.tiles:
            moved = self._squares(electrons, tile.to_virtual, tile.virtual)
            moved -= self._squares(holes, tile.to_occupied, tile.occupied)
            energy += (moved * cells[:, tile.points]).sum()
        return 4 * energy

    def _squares(self, combinations: Tensor, to_states: Tensor, functions: Tensor) -> Tensor:
        """(N, p), the density in a tile of some combinations (m, k and state)."""
        local = combinations.unflatten(1, to_states.shape[:2]).transpose(0, 1) @ to_states
        local = self.supercell.to_cells(local)
        values = torch.cat([local.real, local.imag], dim=1) @ functions
        return values.square_().sum(1) * len(self.supercell)


def _compress(
    supercell: Supercell, half: Sequence[Tensor], threshold: float
) -> tuple[Tensor, Tensor]:
    """Real functions (r, p), and the map (N, n, r) from them back to the states (n, p)."""
    # A complex state stands for that at −k too.
    parts = [2**0.5 * torch.cat([v.real, v.imag]) if v.is_complex() else v for v in half]
    rows = torch.cat(parts)
    weights, vectors = torch.linalg.eigh(rows.T @ rows / len(supercell))
    vectors = vectors[:, weights > threshold] if threshold else vectors
    return vectors.T.contiguous(), supercell.whole_zone([v @ vectors.to(v) for v in half])
