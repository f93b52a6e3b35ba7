"""χ₀ at Γ, in real numbers and tile by tile."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.engine.response.tiles import Tile, Tiles, boxes, compressed
from koopnet.runtime.cores import in_parallel

_TILE_EDGE = 11  # grid points


class TiledSusceptibility(Susceptibility):
    """χ₀ compressed tile by tile, in float32 on ``device``.

    Args:
        orbitals: (states, points), canonical, each row of norm 1.
        energies: (states,).
        n_occupied: How many of the states are occupied.
        shape: The grid's.
        voxel: The volume of one grid point.
        compression: Combinations of orbitals with less weight in a tile are dropped there.
        device: Where the products run.
        occupation: The electrons in each occupied orbital.
    """

    batch = 32  # more would fall out of the processor's cache

    def __init__(
        self,
        orbitals: Tensor,
        energies: Tensor,
        n_occupied: int,
        shape: Sequence[int],
        voxel: float,
        compression: float,
        device: torch.device | str,
        occupation: int = 2,
    ) -> None:
        def tile(box: Tensor) -> Tile | None:
            points = box.flatten()
            occupied = compressed(orbitals[:n_occupied, points].double(), compression)
            if not len(occupied[0]):
                return None
            virtual = compressed(orbitals[n_occupied:, points].double(), compression)
            return Tile(points, *occupied, *virtual).to(device)

        self.voxel, self.n_points, self.occupation = voxel, math.prod(shape), occupation
        self.gaps = (
            (energies[n_occupied:] - energies[:n_occupied, None])[:, None].float().to(device)
        )
        grid = torch.arange(self.n_points).view(*shape)
        self.tiles = Tiles([one for one in in_parallel(tile, boxes(grid, _TILE_EDGE)) if one])

    def _project(self, potentials: Tensor) -> Tensor:
        return self.tiles.elements(potentials)

    def _superpose(self, amplitudes: Tensor) -> Tensor:
        densities = amplitudes.new_zeros(amplitudes.shape[1], self.n_points)
        self.tiles.superpose(amplitudes, densities)
        return densities

    def _excitation_energy(self, electrons: Tensor, holes: Tensor, potentials: Tensor) -> Tensor:
        return self.tiles.excitation_energy(electrons, holes, potentials)
