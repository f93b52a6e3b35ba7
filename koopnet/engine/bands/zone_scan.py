"""A crystal's levels along the standard path and throughout the zone, and its band edges."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from scipy.optimize import minimize
from torch import Tensor

from koopnet.core.grid import reciprocal
from koopnet.core.progress import progress
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.interpolation import Dispersion, between
from koopnet.engine.record import Record
from koopnet.engine.scf.checks import check_gap
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.crystal import supercell_of_width
from koopnet.engine.wannier.orbitals import Orbitals

_NODES, _POINTS = 0.15, 0.015  # Å⁻¹ between the k-points that are solved, and those that are given
_MESH_WIDTH = 22.0  # Å
_OFF_PATH = 0.01  # eV by which a point off the path must be better
_SEARCH = 40  # k-points, for such an edge

Point = tuple[float, ...]


def scan_zone(ground: GroundState, orbitals: Orbitals, record: Record) -> BandStructure:
    """The ``record`` of these orbitals must have all its α."""
    system, n = ground.system, ground.n_occupied
    dispersion = Dispersion(ground, record, orbitals.values)
    spectrum = lru_cache(maxsize=4)(lambda k: dispersion.at(torch.tensor(k, dtype=torch.float64)))
    known: dict[Point, Tensor] = {}

    def levels(k: Tensor) -> Tensor:
        if (point := tuple(k.tolist())) not in known:
            known[point] = spectrum(point).energies[:, : dispersion.n_bands]
        return known[point]

    labels: list[str] = []
    points, distances, energies = [], [], []
    metric, origin = reciprocal(system.symmetry.cell), 0.0
    standard = BandPath.of(system.atoms)
    for first, last in progress(standard.segments, "Bands"):
        start, end = standard.points[first], standard.points[last]
        length = float(((end - start) @ metric).norm())
        steps = torch.linspace(0, 1, 1 + max(2, math.ceil(length / _NODES)), dtype=torch.float64)
        nodes = []
        for k in torch.lerp(start, end, steps[:, None]):
            nodes.append(spectrum(tuple(k.tolist())))
            levels(k)
        steps = torch.linspace(0, 1, 2 + int(length / _POINTS), dtype=torch.float64)
        steps = steps[labels[-1:] == [first] :]  # a joint is given once
        labels += [first] * (steps[0].item() == 0) + [""] * int((steps % 1 > 0).sum()) + [last]
        points.append(torch.lerp(start, end, steps[:, None]))
        distances.append(origin + length * steps)
        energies.append(between(nodes, steps)[..., : dispersion.n_bands])
        origin += length
    path, along = torch.cat(points), torch.cat(energies, dim=1)

    # Interpolation only suggests where the edges are. They are solved for there.
    solved: set[int] = set()
    while (
        fresh := {*along[..., n - 1].argmax(1).tolist(), *along[..., n].argmin(1).tolist()} - solved
    ):
        for index in sorted(fresh):
            along[:, index] = levels(path[index])
        solved |= fresh
    on_path = list(known)
    mesh = supercell_of_width(system.symmetry, _MESH_WIDTH)
    grid = torch.cat([mesh.k_points, system.supercell.k_points])
    chosen = grid[system.symmetry.representatives(grid)]
    zone = torch.stack([levels(k) for k in progress(chosen, "The whole zone")], dim=1)

    found = [
        [_edge(levels, known, on_path, method, band, sign) for band, sign in ((n - 1, -1), (n, 1))]
        for method in (0, 1)
    ]
    edges = torch.tensor(
        [[known[top][i, n - 1], known[low][i, n]] for i, (top, low) in enumerate(found)]
    )
    check_gap(system, float(edges[0].diff()))
    zero = edges[:, 0, None, None]
    zone = (zone[:, : len(mesh)] - zero).unflatten(1, mesh.repeats)
    places = torch.tensor(found, dtype=torch.float64)
    dft, ki = along - zero
    return BandStructure(record, labels, path, torch.cat(distances), dft, ki, zone, edges, places)


def _edge(
    levels: Callable[[Tensor], Tensor],
    known: dict[Point, Tensor],
    on_path: list[Point],
    method: int,
    band: int,
    sign: int,
) -> Point:
    """Where a band is lowest, or for ``sign`` −1 highest. ``levels`` adds to what is ``known``."""

    def height(k: Point) -> float:
        return round(sign * float(levels(torch.tensor(k, dtype=torch.float64))[method, band]), 4)

    best, anywhere = min(on_path, key=height), min(known, key=height)
    if height(anywhere) > height(best) - _OFF_PATH:
        return best
    simplex = torch.tensor(anywhere, dtype=torch.float64) + 0.05 * torch.eye(4)[:, 1:]
    options = {"initial_simplex": simplex.numpy(), "maxfev": _SEARCH, "xatol": 1, "fatol": 2e-3}
    minimize(height, anywhere, method="Nelder-Mead", options=options)
    return min(known, key=height)
