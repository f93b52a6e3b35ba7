"""A crystal's bands along the standard path, its band edges, and its density of states."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import torch
from scipy.optimize import minimize
from torch import Tensor

from koopnet.core.files import reading
from koopnet.core.grid import reciprocal
from koopnet.core.progress import progress
from koopnet.core.snapshot import Snapshot
from koopnet.core.tensor_files import load_tensors, save_tensors
from koopnet.engine.crystal.calculation import CrystalCalculation
from koopnet.engine.crystal.cell import supercell_of_width
from koopnet.engine.crystal.dispersion import Dispersion, between
from koopnet.engine.crystal.ground_state import check_gap
from koopnet.engine.crystal.path import BandPath
from koopnet.engine.crystal.record import CrystalRecord

_KIND = "band structure"
_TENSORS = ("k_points", "distances", "dft", "ki", "mesh", "edges", "edge_points")
_NODES, _POINTS = 0.15, 0.015  # Å⁻¹ between the k-points that are solved, and those that are given
_MESH_WIDTH = 22.0  # Å
_OFF_PATH = 0.01  # eV by which a point off the path must be better
_SEARCH = 40  # k-points, for such an edge

Point = tuple[float, ...]


@dataclass(frozen=True, eq=False, repr=False)
class BandStructure:
    """Energies are in eV, each functional's from the top of its own valence band.

    k-points are in units of the primitive cell's reciprocal lattice vectors. Wherever the first
    axis has two entries, they are DFT and KI.

    Attributes:
        record: The Wannier functions and their screening.
        labels: For each point of the path its name, or an empty text.
        k_points: (points, 3).
        distances: (points,) along the path, in Å⁻¹.
        dft: (points, bands), of the base functional.
        ki: (points, bands).
        mesh: (2, n1, n2, n3, bands), the levels throughout the zone.
        edges: (2, 2), the valence band's top and the conduction band's bottom, on one scale.
        edge_points: (2, 2, 3), where they are.
    """

    record: CrystalRecord
    labels: list[str]
    k_points: Tensor
    distances: Tensor
    dft: Tensor
    ki: Tensor
    mesh: Tensor
    edges: Tensor
    edge_points: Tensor

    def __repr__(self) -> str:
        formula = self.record.system.atoms.get_chemical_formula()
        return f"BandStructure({formula}, gap {self.gap:.3f} eV, DFT gap {self.dft_gap:.3f} eV)"

    @property
    def n_occupied(self) -> int:
        return self.record.n_occupied

    @property
    def gap(self) -> float:
        return float(self.edges[1].diff())

    @property
    def dft_gap(self) -> float:
        return float(self.edges[0].diff())

    @property
    def direct_gap(self) -> float:
        """KI's smallest at any one k-point of the path or the mesh."""
        levels = torch.cat([self.ki, self.mesh[1].flatten(0, 2)])
        return max(self.gap, float(levels.diff()[:, self.n_occupied - 1].min()))

    @property
    def eps_inf(self) -> float:
        return self.record.response.eps_inf

    @property
    def snapshot(self) -> Snapshot:
        """The whole supercell, whose levels are those of its own k-points."""
        return self.record.snapshot(self.record.system.atoms.get_chemical_formula())

    def save(self, path: Path) -> None:
        tensors = {name: getattr(self, name) for name in _TENSORS}
        save_tensors(path, _KIND, {"labels": self.labels}, tensors)

    @classmethod
    def load(cls, path: Path, record: CrystalRecord) -> "BandStructure":
        with reading(path, _KIND):
            header, tensors = load_tensors(path, _KIND)
            return cls(record, header["labels"], *(tensors[name] for name in _TENSORS))


def interpolate_bands(calculation: CrystalCalculation) -> BandStructure:
    """Of a calculation that has all its α."""
    ground, record = calculation.ground, calculation.record
    dispersion, n = Dispersion(ground, record, calculation.orbitals), ground.n_occupied
    spectrum = lru_cache(maxsize=4)(lambda k: dispersion.at(torch.tensor(k, dtype=torch.float64)))
    known: dict[Point, Tensor] = {}

    def levels(k: Tensor) -> Tensor:
        if (point := tuple(k.tolist())) not in known:
            known[point] = spectrum(point).energies[:, : dispersion.n_bands]
        return known[point]

    labels: list[str] = []
    points, distances, energies = [], [], []
    metric, origin = reciprocal(ground.symmetry.cell), 0.0
    standard = BandPath.of(record.system.atoms)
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
    mesh = supercell_of_width(ground.symmetry, _MESH_WIDTH)
    grid = torch.cat([mesh.k_points, ground.supercell.k_points])
    chosen = grid[ground.symmetry.representatives(grid)]
    zone = torch.stack([levels(k) for k in progress(chosen, "The whole zone")], dim=1)

    found = [
        [_edge(levels, known, on_path, method, band, sign) for band, sign in ((n - 1, -1), (n, 1))]
        for method in (0, 1)
    ]
    edges = torch.tensor(
        [[known[top][i, n - 1], known[low][i, n]] for i, (top, low) in enumerate(found)]
    )
    check_gap(float(edges[0].diff()))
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
