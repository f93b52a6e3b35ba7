"""χ₀ in a supercell, from the primitive cell's Bloch states.

A potential is split into its waves q, each of which takes k to k + q. Within a region of the cell,
the states of all k-points span only some hundred real functions. Those serve every cell, and their
products are taken tile by tile, as at Γ.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.engine.response.tiles import Tile, Tiles, boxes, compressed
from koopnet.engine.scf.ground_state import GroundState
from koopnet.numerics.products import matmul
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.cores import in_parallel

_REGION_EDGE, _TILE_EDGE = 40, 8  # grid points
_ABSENT = 1e3  # hartree, for the states that a k-point has fewer than another
_FAR = 1.0  # hartree, of a virtual that needs only half the precision of the lowest
_ROUNDING, _EXACT = 3e-6, 1e-11  # weights that float32 resolves, and that change no float32
_REGIONAL = 10  # a region's threshold over a tile's, since fewer functions are near it


class Region(NamedTuple):
    """The ``tiles`` lead to its R occupied and S virtual functions, and these to the states."""

    tiles: Tiles
    to_occupied: Tensor  # (N, n_occupied, R)
    to_virtual: Tensor  # (N, n_virtual, S)


class BlochSusceptibility(Susceptibility):
    """Equal to the whole supercell's."""

    def __init__(self, ground: GroundState, compression: float, device: torch.device | str) -> None:
        system, states, n = ground.system, ground.states, ground.n_occupied
        self.supercell = supercell = system.supercell
        self.shape, self.voxel = system.whole.shape, system.voxel
        self.occupation = system.occupation

        most = max(len(s.energies) for s in states)
        padded = [pad(s.energies, (0, most - len(s.energies)), value=_ABSENT) for s in states]
        energies = supercell.whole_zone(padded).real.float()
        # Elements are (k + q, q, occupied, virtual), with one of each q and −q standing for both.
        cells, half = supercell.cells, supercell.half
        self.origins = supercell.index(cells - cells[half, None])
        gaps = energies[:, None, None, n:] - energies[self.origins.T, :n, None]
        self.parts = 1 if _is_real(supercell) else 2  # of an element
        self.gaps = gaps.flatten(0, 2).repeat_interleave(self.parts, dim=1)[:, None].to(device)
        shares = (1 + (supercell.opposite[half] != half)).sqrt()
        self.shares = shares.repeat_interleave(n)[:, None].to(device)
        angles = 2 * math.pi * supercell.k_points[half] @ cells.T.double()
        phases = (torch.exp(-1j * angles) / len(supercell)).to(torch.cfloat)
        self.phases = _simplest(supercell, phases).to(device)

        heights = energies[half] - energies[:, n - 1].max()
        scales = 1 / (1 + heights.clamp(min=0) / _FAR)
        values = [s.values() for s in states]
        fillings = [
            _Filling(supercell, [v[part] for v in values], scales[:, part])
            for part in (slice(n), slice(n, None))
        ]
        grid = torch.arange(math.prod(system.shape)).view(system.shape)
        regions = map(
            partial(_region, fillings, max(compression, _EXACT), device), boxes(grid, _REGION_EDGE)
        )
        self.regions = [region for region in regions if region]

    def _project(self, potentials: Tensor) -> Tensor:
        elements = self._transitions(potentials) * self.shares
        elements = torch.view_as_real(elements) if elements.is_complex() else elements
        return elements.flatten(0, 1).flatten(1)[:, None]

    def _transitions(self, potentials: Tensor) -> Tensor:
        """⟨a, k + q|v|j, k⟩ as (k + q, q and j, a), of one potential."""
        cells, count = self.supercell.split(potentials, self.shape)[:, 0], len(self.supercell)
        result = self.phases.new_zeros(count, len(self.shares), self.gaps.shape[2] // self.parts)
        for region in self.regions:
            local = region.tiles.elements(cells).transpose(0, 1)
            waves = matmul(self.phases, local.to(self.phases).flatten(1))
            halfway = matmul(self._initial_states(region), waves.unflatten(1, local.shape[1:]))
            halfway = halfway.view(len(self.shares), count, -1).transpose(0, 1)
            result += matmul(halfway, region.to_virtual.mH)
        return result

    def _superpose(self, amplitudes: Tensor) -> Tensor:
        count = len(self.supercell)
        pairs = amplitudes.reshape(count, len(self.shares), -1, self.parts)
        amplitudes = (
            torch.view_as_complex(pairs) if self.parts > 1 else pairs[..., 0]
        ) * self.shares
        cells = self.gaps.new_zeros(count, math.prod(self.shape) // count)
        for region in self.regions:
            initial = self._initial_states(region)
            halfway = matmul(amplitudes, region.to_virtual).transpose(0, 1)
            waves = matmul(initial.mH, halfway.reshape(*initial.shape[:2], -1))
            local = matmul(self.phases.mH, waves.flatten(1)).real.unflatten(1, waves.shape[1:])
            region.tiles.superpose(local.transpose(0, 1).contiguous(), cells)
        return self.supercell.join(cells[:, None], self.shape)

    def _initial_states(self, region: Region) -> Tensor:
        """The map from a region's functions to the occupied states, (q, j and k + q, R)."""
        return region.to_occupied[self.origins].transpose(1, 2).flatten(1, 2)

    def _amplitudes(self, potentials: Tensor) -> Tensor:
        supercell, count = self.supercell, len(self.supercell)
        gaps = self.gaps[:, 0, :: self.parts].view(count, len(self.shares), -1)
        half = (self._transitions(potentials) / gaps).unflatten(1, (len(self.origins), -1))
        # All of them as (k, j, k + q, a), with those of −q from time reversal.
        amplitudes = half.new_zeros(count, half.shape[2], count, half.shape[3])
        initial, final, opposite = self.origins.T, torch.arange(count)[:, None], supercell.opposite
        amplitudes[opposite[initial], :, opposite[final]] = half.conj()
        amplitudes[initial, :, final] = half
        # Between the states' sums over k, which are real, as (R, j, R′, a).
        amplitudes = supercell.to_cells(supercell.to_k(amplitudes).movedim(2, 0)).real
        return amplitudes.movedim(0, 2).flatten(0, 1).flatten(1)[None]

    def _excitation_energy(self, electrons: Tensor, holes: Tensor, potentials: Tensor) -> Tensor:
        cells, energy = self.supercell.split(potentials, self.shape)[:, 0], potentials.new_zeros(1)
        for tiles, to_occupied, to_virtual in self.regions:
            pairs = self._in_cells(electrons[0], to_virtual), self._in_cells(holes[0], to_occupied)
            energy += tiles.excitation_energy(*pairs, cells).sum()
        return energy

    def _in_cells(self, combinations: Tensor, to_states: Tensor) -> Tensor:
        """The amplitudes (N, m, functions) in each cell, of combinations (m, R and state)."""
        at_each_k = self.supercell.to_k(
            combinations.unflatten(1, to_states.shape[:2]).movedim(1, 0)
        )
        return self.supercell.to_cells(at_each_k @ to_states.to(at_each_k)).real.contiguous()


class _Filling(NamedTuple):
    """The ``values`` (n, points) in half the zone, and the precision (K, n) that each needs."""

    supercell: Supercell
    values: Sequence[Tensor]
    scales: Tensor

    def rows(self, points: Tensor) -> Tensor:
        """The states' real and imaginary parts, (many, p).

        A complex state stands for that at −k too.
        """
        parts = []
        for values, scales in zip(self.values, self._weights(), strict=True):
            own = values.gather(1, points.expand(len(values), -1)) * scales[: len(values)]
            parts += [own.real, own.imag] if own.is_complex() else [own]
        return torch.cat(parts)

    def to_states(self, to_rows: Tensor) -> Tensor:
        """The map (N, n, r) to the states, from the map (many, r) to the :meth:`rows`."""
        sizes, states = [len(v) * (1 + v.is_complex()) for v in self.values], []
        for rows, values, scales in zip(
            to_rows.split(sizes), self.values, self._weights(), strict=True
        ):
            own = torch.complex(*rows.chunk(2)) if values.is_complex() else rows
            states.append(pad(own, (0, 0, 0, len(scales) - len(own))) / scales)
        return _simplest(self.supercell, self.supercell.whole_zone(states))

    def _weights(self) -> Tensor:
        counts = torch.tensor([1 + values.is_complex() for values in self.values])
        return (self.scales * (counts[:, None] / len(self.supercell)).sqrt())[..., None]


def _region(
    fillings: Sequence[_Filling], threshold: float, device: torch.device | str, box: Tensor
) -> Region | None:
    """The region at the points of this ``box``, or nothing if there is only vacuum."""
    dtype = torch.float32 if threshold > _ROUNDING else torch.float64

    def tile(points: Tensor) -> Tile:
        occupied, virtual = (compressed(own.rows(points).to(dtype), threshold) for own in fillings)
        return Tile(points, *occupied, *virtual)

    def merged(filling: _Filling, maps: Sequence[Tensor]) -> tuple[Sequence[Tensor], Tensor]:
        mixing, to_rows = compressed(torch.cat(list(maps), dim=1).double(), _REGIONAL * threshold)
        return mixing.split([own.shape[1] for own in maps], dim=1), filling.to_states(to_rows)

    tiles = in_parallel(tile, (own.flatten() for own in boxes(box, _TILE_EDGE)))
    if not (tiles := [one for one in tiles if len(one.occupied)]):
        return None
    occupied, to_occupied = merged(fillings[0], [one.to_occupied for one in tiles])
    virtual, to_virtual = merged(fillings[1], [one.to_virtual for one in tiles])
    tiles = [
        one._replace(to_occupied=j.contiguous(), to_virtual=a.contiguous()).to(device)
        for one, j, a in zip(tiles, occupied, virtual, strict=True)
    ]
    return Region(Tiles(tiles), to_occupied.to(device), to_virtual.to(device))


def _is_real(supercell: Supercell) -> bool:
    """Whether each k is its own opposite. Products then cost a quarter."""
    return len(supercell.half) == len(supercell)


def _simplest(supercell: Supercell, values: Tensor) -> Tensor:
    return values.real.contiguous() if _is_real(supercell) else values
