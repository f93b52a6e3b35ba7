"""The ground state of a periodic system, with as many plane waves as its gap needs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from koopnet.engine.basis.gaussians import sharpened
from koopnet.engine.cost import cost_of
from koopnet.engine.pseudo.cutoff import DENSITY_RATIO
from koopnet.engine.scf.basis_error import basis_error
from koopnet.engine.scf.checks import GOOD_BASIS, check_basis, check_levels, check_size, check_spins
from koopnet.engine.scf.ground_state import GroundState, States, special_points, states_of
from koopnet.engine.scf.lift import TOUCHING, Lift, find_lift
from koopnet.engine.scf.metals import check_whole_zone
from koopnet.engine.scf.self_consistency import PeriodicSCF, SpinChannel
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel
from koopnet.runtime.errors import warn
from koopnet.runtime.memory import usable_bytes

_REPAIRS = 3
_HELPED = 0.95  # the most that a repair which was worth it leaves of the error


def solve_cell(
    system: System,
    settings: EngineSettings,
    guess: Sequence[Tensor] | None = None,
    start: Tensor | None = None,
    insulator: bool = False,
) -> list[GroundState]:
    """The ground state of each spin channel. A closed-shell crystal may get a :class:`Lift`.

    Args:
        system: A periodic one.
        settings: The engine's.
        guess: Each channel's orbitals (basis, occupied) in an earlier solution at Γ, which was
            checked then. Of a crystal's, it only counts that the basis must stay as it is.
        start: As for :func:`converge`.
        insulator: Whether it is known to be one, which spares the search of the whole zone.
    """
    lift = system.crystal and not system.polarized
    if guess is not None and not system.crystal:
        return list(map(ground_state_of, converge(system, settings, guess)))
    density, errors = None, list[float]()
    while True:
        channels = converge(system, settings, needs_gap=not lift, start=start, density=density)
        errors.append(error := max(_basis_error(own) for own in channels if own.n_occupied))
        if error < GOOD_BASIS or guess is not None or len(errors) > _REPAIRS:
            break
        if not (larger := _enlarged(system, settings, errors)):
            break
        system = larger
        if not system.polarized:  # whose moments are to settle anew
            density = channels[0].given[None]

    grounds = list(map(_lifted if lift else ground_state_of, channels))
    if system.crystal and system.polarized:
        check_spins(system, [ground.edges for ground in grounds])
    for ground in [] if insulator else grounds:
        check_whole_zone(ground)  # first, since no basis holds a metal's gap
    message = f"the basis is too small, and leaves the DFT gap {error:.2f} eV off."
    if settings.basis:
        message += " Leave engine.basis unset."
    elif settings.basis_size != "large":
        message += " Set engine.basis_size=large."
    check_basis(error, message)
    return grounds


def _enlarged(system: System, settings: EngineSettings, errors: Sequence[float]) -> System | None:
    """The system with more plane waves while those help, and then with sharper Gaussians.

    ``errors`` are those of each basis so far, in eV.
    """
    if len(errors) == 1 or (len(errors) == 2 and errors[1] < _HELPED * errors[0]):
        if system.free == 0:
            off = f"{errors[0]:.1f} eV off"
            warn(f"engine.diffuse leaves the DFT gap {off}, so plane waves are added")
        larger = replace(system, free=max(0.7, 1.8 * system.free))
    elif settings.basis is None:
        larger = replace(system, basis={x: sharpened(own) for x, own in system.basis.items()})
    else:
        return None
    return larger if cost_of(larger, settings, labelled=False).memory < usable_bytes() else None


def converge(
    system: System,
    settings: EngineSettings,
    guess: Sequence[Tensor] | None = None,
    needs_gap: bool = True,
    k_points: Tensor | None = None,
    start: Tensor | None = None,
    density: Tensor | None = None,
) -> list[SpinChannel]:
    """Run the SCF, from free atoms unless it has a ``guess``, a ``start`` or a ``density``.

    ``start`` is a spin density (n1, n2, n3) on any grid, in place of the atoms' moments.
    ``density`` is each channel's, on the grid of the SCF.
    """
    scf = PeriodicSCF(system, settings.xc, _density_cutoff(system, settings), k_points)
    channels, density = scf.channels, density if start is None else scf.polarized_by(start)
    check_size(min(len(levels.basis) for levels in channels[0].levels), system)
    if guess is not None:
        density = torch.stack(list(map(_density_of, channels, guess)))
    converged = scf.solve(settings.scf_tolerance, settings.max_cycles, density)
    hopeless = not converged and settings.max_cycles >= EngineSettings.max_cycles
    if hopeless and channels[0].levels[0].waves.real and not system.polarized:
        check_whole_zone(ground_state_of(channels[0]))
    edges = [channel.edges() for channel in channels]
    lowest = min(float(channel.levels[0].energies[0]) for channel in channels)
    overlap = HARTREE * (edges[0][0] - edges[0][1])
    check_levels(system, lowest, edges, converged, settings, needs_gap or overlap > TOUCHING)
    return channels


def ground_state_of(scf: SpinChannel, lift: Lift | None = None) -> GroundState:
    """The SCF has only the irreducible k-points, so the others are solved in its potential."""
    system, ground = scf.system, GroundState(scf.system, [], scf.potential, lift=lift)
    if system.at_gamma:
        (levels,) = scf.levels
        return replace(ground, states=[states_of(lift(levels) if lift else levels, system.shape)])
    known, scf.levels = {tuple(own.waves.k.tolist()): own for own in scf.levels}, []

    def at(k: Tensor) -> States:
        if (levels := known.pop(tuple(k.tolist()), None)) is None:
            return states_of(ground.at(k), system.shape)
        return states_of(lift(levels) if lift else levels, system.shape)

    states = in_parallel(at, system.supercell.k_points[system.supercell.half], "Bloch states")
    return replace(ground, states=states)


def _density_of(scf: SpinChannel, orbitals: Tensor) -> Tensor:
    gamma = scf.levels[0]
    vectors = gamma.to_functions.T @ (gamma.overlap @ orbitals)
    return scf.density([gamma.basis.combine(vectors.T)])


def _basis_error(scf: SpinChannel) -> float:
    """The basis' error in the gap in eV, at the k-point of the lowest empty level."""
    lowest = min(scf.levels, key=lambda levels: levels.energies[scf.n_occupied])
    return HARTREE * abs(basis_error(lowest, scf.potential, scf.n_occupied))


def _lifted(scf: SpinChannel) -> GroundState:
    """A crystal's ground state, with a lift if it needs one."""
    system = scf.system
    solve = GroundState(system, [], scf.potential).at
    known = [] if system.at_gamma else scf.levels  # which are real there
    points = torch.stack([levels.waves.k for levels in known] + special_points(system))
    distinct = system.symmetry.representatives(points).unique().tolist()
    solved = in_parallel(lambda i: known[i] if i < len(known) else solve(points[i]), distinct)
    if lift := find_lift(system, solved, solve):
        return ground_state_of(scf, lift)
    special = [own.energies for i, own in zip(distinct, solved, strict=True) if i >= len(known)]
    return replace(ground_state_of(scf), special=special)


def _density_cutoff(system: System, settings: EngineSettings) -> float:
    """The density's cutoff in hartree."""
    assert system.cutoff is not None
    ke_cutoff = settings.ke_cutoff or DENSITY_RATIO * system.cutoff
    if ke_cutoff < (least := 2 * system.cutoff):
        warn(f"engine.ke_cutoff={ke_cutoff:g} is too low for these elements, so {least:g} is used")
    return max(ke_cutoff, least)
