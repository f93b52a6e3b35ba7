"""Where in its zone a cell that was solved at Γ has its band edges, and its Hamiltonian there.

Solving a large cell at another k-point costs as much as a good part of its SCF. So k·p finds the
edges, and the cell is solved only where that promises a gain.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import one_hot

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.engine.record import Record
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.ground_state import GroundState, PlaneWaveStates
from koopnet.engine.terms.spin_orbit import spin_orbit_in_waves
from koopnet.engine.terms.velocity import velocities
from koopnet.engine.wannier.empty_subspace import EDGE
from koopnet.engine.wannier.functions import WannierFunctions, frame_holding
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.grid import reciprocal, reduced
from koopnet.numerics.products import eigh, gram, matmul
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import HARTREE

_GAIN = 0.015 / HARTREE  # below which an edge stays where it is
_WINDOW, _MOST = 2.5 / HARTREE, 48  # from the edge, and states: those that may become the edge
_LEAST = 0.5 / HARTREE  # of an energy denominator
_DEPENDENT = 1e-5  # of the largest eigenvalue of an overlap
_MESH, _SEARCH = Supercell((6, 6, 6)), 40  # the search's starts, and its further k-points

Point = tuple[float, ...]


def hamiltonians_off_gamma(
    grounds: Sequence[GroundState], channels: Sequence[Orbitals], record: Record
) -> tuple[KIHamiltonian, ...]:
    """The ``record``'s Hamiltonian at each band edge of the base functional that is not at Γ."""
    functions = [WannierFunctions.of(own.system, own.values) for own in channels]

    @cache
    def solved(spin: int, k: Point) -> Levels:
        return grounds[spin].at(torch.tensor(k, dtype=torch.float64))

    points: set[Point | None] = set()
    for spin, (ground, own) in enumerate(zip(grounds, record.channels, strict=True)):
        n = ground.n_occupied
        sides = [(n - 1, -1)] if n and _top_may_move(functions[spin], own.dft, n) else []
        points |= {_edge(ground, partial(solved, spin), *side) for side in (*sides, (n, 1))}
    return tuple(
        _hamiltonian([solved(spin, k) for spin in range(len(grounds))], functions, record)
        for k in sorted(filter(None, points))
    )


def _top_may_move(functions: WannierFunctions, dft: Tensor, n: int) -> bool:
    """Wannier interpolation tells that. k·p would take the basis' error for a flat band's width."""
    mesh = Supercell((4, 4, 4) if n < 64 else (3, 3, 3))
    matrices = (
        functions.images.at(k, dft)[:n, :n].to(torch.cfloat) for k in mesh.k_points[mesh.half]
    )
    tops = torch.stack([torch.linalg.eigvalsh(matrix)[-1] for matrix in matrices])
    return bool(tops.max() - tops[0] > HARTREE * _GAIN / 2)


def _edge(
    ground: GroundState, solved: Callable[[Point], Levels], band: int, sign: int
) -> Point | None:
    """Where the ``band`` is lowest, or for ``sign`` −1 highest. It is nothing for Γ."""
    assert isinstance(ground.gamma, PlaneWaveStates)
    gamma, cell = ground.gamma.levels, ground.system.cell
    height, vectors = _k_dot_p(ground, gamma, band, sign), reciprocal(reduced(cell))
    start = min(_MESH.k_points[_MESH.half] @ vectors, key=height)
    simplex = start + torch.eye(4)[:, 1:].double() @ vectors / 12
    options = {"initial_simplex": simplex.numpy(), "maxfev": _SEARCH, "xatol": 1, "fatol": 2e-5}
    found = minimize(
        lambda q: height(torch.tensor(q)), start, method="Nelder-Mead", options=options
    )
    if found.fun > sign * gamma.energies[band] - _GAIN:
        return None
    k = torch.tensor(found.x) @ reciprocal(cell).inverse()
    points = [tuple((k - k.round()).tolist())]

    def level(point: Point) -> float:
        return sign * float(solved(point).energies[band])

    # In a small cell k·p is rough. Time reversal makes the nearest half-integer point an extremum.
    if abs(level(points[0]) - found.fun) > _GAIN and (half := (2 * k).round() % 2 / 2).any():
        points.append(tuple(half.tolist()))
    best = min(points, key=level)
    return best if level(best) < sign * gamma.energies[band] else None


def _k_dot_p(
    ground: GroundState, levels: Levels, band: int, sign: int
) -> Callable[[Tensor], float]:
    """The function from a step in bohr⁻¹ to the band's level in hartree, times ``sign``.

    Its basis is the states near the edge, and their first-order changes within each filling.
    """
    energies, n = levels.energies, ground.n_occupied
    heights = sign * (energies - energies[band])
    own = (torch.arange(len(energies)) >= n) == (sign > 0)
    chosen = (own & (heights < _WINDOW)).nonzero()[:, 0]
    chosen = chosen[heights[chosen].argsort()][:_MOST]
    rows = levels.basis.combine(levels.vectors[:, chosen].T)
    images = velocities(ground.system, levels.hamiltonian, rows)
    changes = torch.cat([levels.overlaps(moved) for moved in images], dim=1)
    changes /= (energies[:, None] - energies[chosen].repeat(3)).abs().clamp(min=_LEAST)
    changes[chosen] = 0
    same, other = (_span(changes * part[:, None]) for part in (own, ~own))
    space = torch.cat([one_hot(chosen, len(energies)).T.to(changes), same, other], dim=1)
    edge = other.shape[1] if sign > 0 else -other.shape[1] - 1

    rows = levels.basis.combine(matmul(levels.vectors, space).T)
    moved = velocities(ground.system, levels.hamiltonian, rows)
    slopes = 1j * torch.stack([matmul(rows, images.T) for images in moved])
    slopes, fixed = (slopes + slopes.mH) / 2, matmul(space.mH * energies, space).to(torch.cfloat)

    def height(step: Tensor) -> float:
        levels = torch.linalg.eigvalsh(fixed + torch.tensordot(step.to(torch.cfloat), slopes, 1))
        return sign * float(levels[edge] + step.square().sum() / 2)

    return height


def _span(columns: Tensor) -> Tensor:
    """Orthonormal columns that span these."""
    weights, turn = eigh(gram(columns.mH))
    kept = weights > _DEPENDENT * weights[-1].clamp(min=1e-6)
    return matmul(columns, turn[:, kept] / weights[kept].sqrt())


def _hamiltonian(
    solved: Sequence[Levels], functions: Sequence[WannierFunctions], record: Record
) -> KIHamiltonian:
    """The Hamiltonian between the orbitals' Bloch sums, from each channel's levels at one k."""
    dft, phases, coupling = [], [], None
    for levels, own, system in zip(solved, functions, record.system.channels, strict=True):
        n, energies = system.n_occupied, levels.energies
        overlaps = levels.overlaps(own.bloch_sums(levels.waves)).to(torch.cdouble)
        low = min(int((energies[n:] < energies[n] + EDGE).sum()), len(own.centers) - n)
        frame = torch.block_diag(
            frame_holding(overlaps[:n, :n], n), frame_holding(overlaps[n:, n:], low)
        )
        dft.append(HARTREE * frame.mH * energies @ frame)
        phases.append(own.images.phases(levels.waves.k)[0])
        if record.system.spin_orbit:
            between = spin_orbit_in_waves(record.system, levels.waves, levels.overlaps)
            coupling = (HARTREE * frame.mH @ between.to(frame) @ frame).to(torch.cfloat)

    def blocks(matrix: Tensor) -> list[Tensor]:
        return [matrix[part, part].to(torch.cfloat) for part in record.blocks]

    moved = torch.block_diag(*phases)
    exchange = None if record.exchange is None else blocks(record.exchange[0] * moved)
    return KIHamiltonian(
        blocks(torch.block_diag(*dft)), blocks(record.potentials[0] * moved), coupling, exchange
    )
