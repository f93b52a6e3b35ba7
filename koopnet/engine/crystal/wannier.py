"""Real, maximally localized Wannier functions, the same in every cell."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.supercell import Supercell
from koopnet.engine.crystal.ground_state import BlochStates, CrystalState, on_grid
from koopnet.engine.empty_space import Virtuals, Window, count_empty, disentangle, trial_system
from koopnet.engine.settings import EngineSettings
from koopnet.engine.wannierization import Manifold, wannierize


def wannier_rotations(
    ground: CrystalState,
    states: Sequence[BlochStates],
    groups: Sequence[slice],
    settings: EngineSettings,
) -> list[Tensor]:
    """At each k-point of ``states``, the matrix (states, n) from them to the Wannier functions.

    Each of the ``groups`` of occupied bands is localized by itself.
    """
    system, supercell, symmetry = ground.system, ground.supercell, ground.symmetry
    blocks: list[Sequence[Tensor]] = []
    for bands in groups:
        parts = [s.energies[bands] for s in states], [s.values[bands] for s in states]
        functions = wannierize(Manifold.of(system, supercell, symmetry, *parts))
        blocks.append(list(functions[supercell.half]))
    blocks.append(_empty_functions(ground, states, settings))
    return [torch.block_diag(*parts) for parts in zip(*blocks, strict=True)]


def isolated_groups(energies: Tensor, distance: float) -> list[slice]:
    """The bands of ``energies`` (K, bands), cut wherever a gap of that size lies between them."""
    gaps = energies.amin(0)[1:] - energies.amax(0)[:-1]
    cuts = [0, *((gaps > distance).nonzero()[:, 0] + 1).tolist(), energies.shape[1]]
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def in_supercell(supercell: Supercell, sums: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """The functions (n, points) of the first cell, from their Bloch sums in half the zone."""
    return supercell.join(supercell.to_cells(supercell.whole_zone(sums)).real, shape)


def _empty_functions(
    ground: CrystalState, states: Sequence[BlochStates], settings: EngineSettings
) -> list[Tensor]:
    system, supercell, n = ground.system, ground.supercell, ground.n_occupied
    count = count_empty(system, min(len(s.energies) for s in states) - n, settings)
    twice = (supercell.opposite[supercell.half] != supercell.half).tolist()
    levels = [s.energies[n:].repeat(1 + paired) for s, paired in zip(states, twice, strict=True)]
    window = Window.of(torch.cat(levels).sort().values, count * len(supercell), settings)
    trial, virtuals = trial_system(system, settings), []
    for k, s in zip(supercell.k_points[supercell.half], states, strict=True):
        waves = system.waves(k)
        atomic = on_grid(waves, trial.combine(None, waves), system.shape) if trial else s.values[:0]
        overlaps = (atomic @ s.values[n:].mH).T.to(s.coefficients)
        virtuals.append(Virtuals(s.energies[n:], s.values[n:], overlaps))
    return disentangle(system, supercell, ground.symmetry, virtuals, window, count)
