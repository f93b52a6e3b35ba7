"""The supercell in which a crystal's snapshots are made."""

import itertools
import math
from collections.abc import Iterator

import torch
from ase.geometry import minkowski_reduce
from torch import Tensor

from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.system.symmetry import Symmetry
from koopnet.numerics.grid import reciprocal, reduced, shortest_vector, volume
from koopnet.numerics.supercell import Supercell, Tiling

FEW_ATOMS = 48  # below which a shift has not begun to settle
_ROUND = 0.8  # the least width over that of a cube of the same volume
_NEAR = 0.35  # of the distance between k-points
_DEARER = 1.8  # how many more atoms it is worth to have the band edges among the k-points


def default_tiling(bands: BandStructure) -> Tiling:
    """The smallest round supercell with enough atoms and the full symmetry, and best the edges."""
    crystal, found = bands.record.system, list[Tiling]()
    count = math.ceil(FEW_ATOMS / len(crystal.atoms))
    while not found or count <= _DEARER * len(found[0]):
        for tiling in _round_tilings(crystal.symmetry, count):
            if holds_edges(tiling, bands):
                return tiling
            found.append(tiling)
        count += 1
    return found[0]


def holds_edges(tiling: Tiling, bands: BandStructure) -> bool:
    """Whether both band edges are near k-points of the supercell."""
    cell = bands.record.system.cell
    return all(nearby_point(tiling, cell, k) is not None for k in bands.edge_points[1])


def nearby_point(tiling: Tiling, cell: Tensor, k: Tensor) -> Tensor | None:
    """The supercell's k-point that is nearest to k, if it is near. ``cell`` is the crystal's."""
    waves = reduced(reciprocal(tiling.matrix @ cell))
    wanted = k @ reciprocal(cell)
    points = ((wanted @ waves.inverse()).round() + Supercell((3, 3, 3)).cells - 1) @ waves
    distance, index = (points - wanted).norm(dim=1).min(0)
    if distance > _NEAR * waves.norm(dim=1).min():
        return None
    return points[index] @ reciprocal(cell).inverse()


def _round_tilings(symmetry: Symmetry, count: int) -> list[Tiling]:
    """The round supercells of ``count`` cells that have the symmetry, the widest first."""
    matrices = torch.tensor(list(_normal_forms(count))).double()
    for rotation in symmetry.rotations:
        turned = matrices @ rotation.T @ matrices.inverse()
        matrices = matrices[((turned - turned.round()).abs() < 1e-6).flatten(1).all(1)]
    widths = torch.tensor([shortest_vector(matrix @ symmetry.cell) for matrix in matrices])
    wide = widths > _ROUND * (count * volume(symmetry.cell)) ** (1 / 3)
    best = matrices[wide][widths[wide].round(decimals=4).argsort(descending=True, stable=True)]
    return [
        Tiling(torch.tensor(minkowski_reduce((m @ symmetry.cell).numpy())[1]).double() @ m)
        for m in best
    ]


def _normal_forms(count: int) -> Iterator[list[list[int]]]:
    """Hermite's normal forms, which give each supercell once."""
    for a, c in itertools.product(range(1, count + 1), repeat=2):
        if count % (a * c) == 0:
            for b, d, e in itertools.product(range(a), range(a), range(c)):
                yield [[a, 0, 0], [b, c, 0], [d, e, count // (a * c)]]
