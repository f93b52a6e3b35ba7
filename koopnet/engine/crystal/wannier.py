"""Real, maximally localized Wannier functions, the same in every cell."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.supercell import Supercell
from koopnet.engine.crystal.ground_state import BlochStates, CrystalState, on_grid
from koopnet.engine.empty_space import Window, trial_system
from koopnet.engine.localization import RESTARTS, descend, spread_wavevectors
from koopnet.engine.orbitals import count_empty
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system import System


def wannier_rotations(
    ground: CrystalState,
    states: Sequence[BlochStates],
    groups: Sequence[slice],
    settings: EngineSettings,
) -> list[Tensor]:
    """At each k-point of ``states``, the matrix (states, n) from them to the Wannier functions.

    Each of the ``groups`` of occupied bands is localized by itself.
    """
    n = ground.n_occupied
    occupied = [_localize(ground, [s.values[bands] for s in states]) for bands in groups]
    spaces = _empty_spaces(ground, states, settings)
    pairs = zip(spaces, states, strict=True)
    empty = _localize(ground, [space.T.to(s.values) @ s.values[n:] for space, s in pairs])
    return [
        torch.block_diag(*blocks, space.to(last) @ last)
        for *blocks, space, last in zip(*occupied, spaces, empty, strict=True)
    ]


def isolated_groups(energies: Tensor, distance: float) -> list[slice]:
    """The bands of ``energies`` (K, bands), cut wherever a gap of that size lies between them."""
    gaps = energies.amin(0)[1:] - energies.amax(0)[:-1]
    cuts = [0, *((gaps > distance).nonzero()[:, 0] + 1).tolist(), energies.shape[1]]
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def in_supercell(supercell: Supercell, sums: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """The functions (n, points) of the first cell, from their Bloch sums in half the zone."""
    return supercell.join(supercell.to_cells(supercell.whole_zone(sums)).real, shape)


def _empty_spaces(
    ground: CrystalState, states: Sequence[BlochStates], settings: EngineSettings
) -> list[Tensor]:
    """At each k-point, the combinations (virtuals, count) that the empty functions span."""
    system, supercell, n = ground.system, ground.supercell, ground.n_occupied
    count = count_empty(system, min(len(s.energies) for s in states) - n, settings)
    twice = (supercell.opposite[supercell.half] != supercell.half).tolist()
    levels = [s.energies[n:].repeat(1 + paired) for s, paired in zip(states, twice, strict=True)]
    window = Window.of(torch.cat(levels).sort().values, count * len(supercell), settings)
    trial, spaces = trial_system(system, settings), []
    for k, s in zip(supercell.k_points[supercell.half], states, strict=True):
        waves = system.waves(k)
        atomic = on_grid(waves, trial.combine(None, waves), system.shape) if trial else s.values[:0]
        overlaps = (atomic @ s.values[n:].mH).T.to(s.coefficients)
        spaces.append(window.subspace(s.energies[n:], overlaps, count)[0])
    return spaces


def _localize(ground: CrystalState, half: Sequence[Tensor]) -> Tensor:
    """The rotations (K, n, n) that localize the states (n, points) in half the zone."""
    supercell, system = ground.supercell, ground.system
    values = supercell.whole_zone(half)
    steps, weights, matrices = _neighbour_overlaps(system, supercell, values)
    neighbours = supercell.index(supercell.cells + steps[:, None])
    # What a move to each cell does to the expectation value of exp(−ib·r).
    moves = torch.exp(-2j * math.pi * (supercell.k_points @ steps.T.double()))

    def centers(overlaps: Tensor, u: Tensor) -> Tensor:
        return (u.conj() * (overlaps @ u[neighbours])).sum(2).mean(1) * weights.sqrt()[:, None]

    def step(overlaps: Tensor) -> tuple[Tensor, float]:
        start = overlaps.diagonal(dim1=2, dim2=3).mean(1) * weights.sqrt()[:, None]
        offsets = (moves[..., None] * start)[..., None] - start[:, None]
        return descend(
            lambda u: start.abs().square().sum() - centers(overlaps, u).abs().square().sum(),
            offsets.abs().square().sum(1),
            supercell.to_k,
        )

    rotation = _selected_columns(values.unflatten(2, system.shape)[:, :, ::2, ::2, ::2].flatten(2))
    for _ in range(RESTARTS):
        turn, gain = step(rotation.mH @ matrices @ rotation[neighbours])
        rotation = rotation @ turn
        if gain < 1e-8 * values.shape[1]:
            break
    return rotation[supercell.half]


def _neighbour_overlaps(
    system: System, supercell: Supercell, values: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The steps b on the mesh (m, 3), their weights (m,), and ⟨u_k|u_k+b⟩ as (m, N, n, n)."""
    cell = torch.tensor(supercell.repeats)[:, None] * system.cell
    vectors, weights = spread_wavevectors(cell)
    steps = (vectors @ cell.T / (2 * math.pi)).round().long()
    matrices = []
    for step, angle in zip(steps, vectors @ system.points().T, strict=True):
        moved = values[supercell.index(supercell.cells + step)].mul_(
            torch.exp(-1j * angle).to(torch.cfloat)
        )
        matrices.append((moved @ values.mH).mT)
    return steps, weights, torch.stack(matrices).to(torch.cdouble)


def _selected_columns(samples: Tensor) -> Tensor:
    """A first rotation (N, n, n), from the n points that tell the states apart at every k."""
    rest, chosen = samples.conj().clone(), []
    for _ in range(samples.shape[1]):
        weights = torch.view_as_real(rest.resolve_conj()).square().sum((1, 3))
        chosen.append(best := int(weights.clamp(min=1e-30).log().sum(0).argmax()))
        direction = torch.nn.functional.normalize(rest[:, :, best, None], dim=1)
        rest = rest - direction * (direction.mH @ rest)
    u, _, vh = torch.linalg.svd(samples[:, :, chosen].conj().to(torch.cdouble))
    return u @ vh
