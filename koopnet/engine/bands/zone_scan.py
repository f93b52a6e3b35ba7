"""A crystal's levels along the standard path and throughout the zone, and its band edges."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from scipy.optimize import minimize
from torch import Tensor

from koopnet.engine.bands.along_line import Node, along_line
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.character import Character
from koopnet.engine.bands.checks import check_gaps, check_order
from koopnet.engine.bands.interpolation import Dispersion, Spectrum
from koopnet.engine.bands.masses import DEGENERATE, effective_masses
from koopnet.engine.bands.method_error import method_error
from koopnet.engine.bands.refined_model import ZONE_WIDTH, Sample, refined_model
from koopnet.engine.record import Record
from koopnet.engine.scf.checks import check_spins
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.crystal import supercell_of_width
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.grid import reciprocal
from koopnet.runtime.cores import in_parallel
from koopnet.runtime.progress import progress

_POINTS = 0.015  # Å⁻¹ between those of the path
_OFF_PATH = 0.01  # eV by which a point off the path must be better
_NUDGE = 0.03  # Å⁻¹
_SEARCH = 40  # k-points, for such an edge

Point = tuple[float, ...]


def scan_spins(
    grounds: Sequence[GroundState],
    channels: Sequence[Orbitals],
    record: Record,
    export: bool = False,
) -> BandStructure:
    """The bands of all spin channels together. The ``record`` must have all its α.

    For ``export``, they get their tight-binding model.
    """
    system, spins = record.system, list[BandStructure]()
    for ground, orbitals, own in zip(grounds, channels, record.channels, strict=True):
        if not (spins and record.reversed and system.flips):
            spins.append(scan_zone(ground, orbitals, own, export))
        elif system.spins_coincide:
            model = spins[0].model and spins[0].model.reversed(system.flips)
            spins.append(replace(spins[0], record=own, model=model))
        else:  # an altermagnet, whose spins have the same levels at different k-points
            images = spins[0].edge_points @ system.flips.rotations[0]
            spins.append(scan_zone(ground, orbitals, own, export, images - images.round()))
    for method in (0, 1) if system.polarized else ():
        check_spins(system, [own.edges[method].tolist() for own in spins])
    bands = BandStructure.of_spins(record, spins)
    error = method_error(record, bands.dft_gap, bands.shells, bands.edge_character)
    return bands.with_record(replace(record, method_error=error))


def scan_zone(
    ground: GroundState,
    orbitals: Orbitals,
    record: Record,
    export: bool = False,
    edge_points: Tensor | None = None,
) -> BandStructure:
    """The bands of one spin channel. The ``record`` of these orbitals must have all its α.

    The band edges are sought, unless symmetry has given their ``edge_points`` (2, 2, 3).
    """
    system, dispersion = ground.system, Dispersion(ground, record, orbitals.values)
    n, count, character = dispersion.n_occupied, dispersion.n_bands, Character(system)
    known: dict[Point, Tensor] = {}
    samples: dict[Point, Sample] = {}
    scalar_edges, inversions = [], []

    @lru_cache(maxsize=4)
    def spectrum(point: Point) -> Spectrum:
        found = dispersion.at(torch.tensor(point, dtype=torch.float64))
        known[point] = found.energies[:, :count]
        scalar_edges.append(found.scalar_edges)
        inversions.append(found.inversion)
        return found

    def levels(k: Tensor) -> Tensor:
        if (point := tuple(k.tolist())) not in known:
            spectrum(point)
        return known[point]

    def sample(k: Tensor) -> Sample:
        if (point := tuple(k.tolist())) not in samples:
            samples[point] = Sample.of(spectrum(point), dispersion)
        return samples[point]

    def on_the_mesh(k: Tensor) -> Tensor:
        if export:  # while its spectrum is at hand
            sample(k)
        return levels(k)

    def node(k: Tensor) -> Node:
        found = spectrum(tuple(k.tolist()))
        return Node.of(found, character.operators(found))

    def edge_character(k: Tensor, band: int) -> Tensor:
        alike = ((levels(k)[1] - levels(k)[1, band]).abs() < DEGENERATE).nonzero()[:, 0]
        return character.operators(spectrum(tuple(k.tolist())))[:, alike, alike].real.mean(1)

    lines = BandPath.of(system.atoms).lines(system.symmetry.cell, _POINTS)
    energies, weights = [], []
    for line in progress(lines, "Bands"):
        interpolated, shares = along_line(line, node, n)
        energies.append(interpolated[..., :count])
        weights.append(shares[:, :count].clamp(0, 1).float())
    path, along = torch.cat([line.points for line in lines]), torch.cat(energies, dim=1)
    labels = [label for line in lines for label in line.labels]
    distances = torch.cat([line.distances for line in lines])

    # Interpolation only suggests where the edges are. They are solved for there.
    solved: set[int] = set()
    while (
        fresh := {*along[..., n - 1].argmax(1).tolist(), *along[..., n].argmin(1).tolist()} - solved
    ):
        along[:, sorted(fresh)] = torch.stack(in_parallel(levels, path[sorted(fresh)]), dim=1)
        solved |= fresh
    on_path = sorted(known)
    mesh = supercell_of_width(system.symmetry, ZONE_WIDTH)
    grid = torch.cat([mesh.k_points, system.supercell.k_points])
    chosen, places = system.symmetry.representatives(grid).unique(return_inverse=True)
    zone = torch.stack(in_parallel(on_the_mesh, grid[chosen], "The whole zone"), dim=1)[:, places]

    # Spins that split linearly move an edge off its special point, in any direction.
    nudges = _NUDGE * reciprocal(system.symmetry.cell).inverse()[: 3 * system.spin_orbit]
    if edge_points is None:
        sides = [(method, *side) for method in (0, 1) for side in ((n - 1, -1), (n, 1))]
        found = [_edge(levels, known, on_path, nudges, *side) for side in progress(sides, "Edges")]
        edge_points = torch.tensor(found, dtype=torch.float64).view(2, 2, 3)
    edges = torch.tensor(
        [[levels(top)[i, n - 1], levels(low)[i, n]] for i, (top, low) in enumerate(edge_points)]
    )
    tops, bottoms = torch.stack(scalar_edges).unbind(2)
    scalar_gaps = bottoms.amin(0) - tops.amax(0)
    check_gaps(system, *scalar_gaps.tolist())
    check_order(float(edges[1].diff()), max(inversions))
    zero = edges[:, 0, None, None]
    zone = (zone[:, : len(mesh)] - zero).unflatten(1, mesh.repeats)
    dft, ki = along - zero
    top, bottom = edge_points[1]
    at_edges = torch.stack([edge_character(top, n - 1), edge_character(bottom, n)])
    return BandStructure(
        *(record, labels, path, distances, dft, ki, zone, edges, edge_points),
        scalar_gaps=scalar_gaps[:2],
        shells=character.names,
        character=torch.cat(weights),
        edge_character=at_edges,
        masses=effective_masses(dispersion, orbitals, top, bottom),
        model=refined_model(dispersion, orbitals, sample, path, along[1]) if export else None,
    )


def _edge(
    levels: Callable[[Tensor], Tensor],
    known: dict[Point, Tensor],
    on_path: list[Point],
    nudges: Tensor,
    method: int,
    band: int,
    sign: int,
) -> Point:
    """The point where a band is lowest, or for ``sign`` −1 highest.

    ``levels`` adds to what is ``known``.
    """

    def height(k: Point) -> float:
        return round(sign * float(levels(torch.tensor(k, dtype=torch.float64))[method, band]), 4)

    best = min(on_path, key=height)
    in_parallel(levels, torch.tensor(best, dtype=torch.float64) + nudges)
    anywhere = min(sorted(known), key=height)
    if height(anywhere) > height(best) - _OFF_PATH:
        return best
    simplex = torch.tensor(anywhere, dtype=torch.float64) + 0.05 * torch.eye(4)[:, 1:]
    options = {"initial_simplex": simplex.numpy(), "maxfev": _SEARCH, "xatol": 1, "fatol": 2e-3}
    minimize(height, anywhere, method="Nelder-Mead", options=options)
    return min(sorted(known), key=height)
