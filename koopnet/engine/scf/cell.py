"""The ground state of a periodic system, with as many plane waves as its gap needs."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from koopnet.core.errors import warn
from koopnet.core.progress import progress
from koopnet.core.units import HARTREE
from koopnet.engine.pseudo.cutoff import DENSITY_RATIO
from koopnet.engine.scf.basis_error import basis_error
from koopnet.engine.scf.checks import GOOD_BASIS, check_basis, check_levels, check_size
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.ground_state import GroundState, special_points, states_of
from koopnet.engine.scf.lift import TOUCHING, Lift, find_lift
from koopnet.engine.scf.metals import check_whole_zone
from koopnet.engine.scf.self_consistency import PeriodicSCF
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System

_REPAIRS = 2


def solve_cell(
    system: System, settings: EngineSettings, guess: Tensor | None = None, lift: bool = True
) -> GroundState:
    """A ``guess`` (basis, occupied) is an earlier solution at Γ, which was checked then.

    With ``lift``, a crystal whose gap is narrow or closed gets a :class:`Lift`.
    """
    lift = lift and system.crystal
    if guess is not None:
        return ground_state_of(converge(system, settings, guess))
    for repairs_left in range(_REPAIRS, -1, -1):
        scf = converge(system, settings, needs_gap=not lift)
        lowest = min(scf.levels, key=lambda levels: levels.energies[scf.n_occupied])
        error = HARTREE * abs(basis_error(lowest, scf.potential, scf.n_occupied))
        if error < GOOD_BASIS or not repairs_left:
            break
        if system.free == 0:
            warn(f"engine.diffuse leaves the DFT gap {error:.1f} eV off, so plane waves are added")
        system = replace(system, free=max(0.7, 1.8 * system.free))

    ground = _lifted(scf) if lift else ground_state_of(scf)
    check_whole_zone(ground)  # first, since no basis holds a metal's gap
    check_basis(
        error,
        f"the basis is too small, and leaves the DFT gap {error:.2f} eV off. "
        "Leave engine.basis unset, or set engine.basis_size=large.",
    )
    return ground


def converge(
    system: System,
    settings: EngineSettings,
    guess: Tensor | None = None,
    needs_gap: bool = True,
    k_points: Tensor | None = None,
) -> PeriodicSCF:
    scf = PeriodicSCF(system, settings.xc, _density_cutoff(system, settings), k_points)
    check_size(min(len(levels.basis) for levels in scf.levels), system)
    gamma, density = scf.levels[0], None
    if guess is not None:
        vectors = gamma.to_functions.T @ (gamma.overlap @ guess)
        density = scf.density([gamma.basis.combine(vectors.T)])
    converged = scf.solve(settings.scf_tolerance, settings.max_cycles, density)
    if not converged and gamma.waves.real and settings.max_cycles >= EngineSettings.max_cycles:
        check_whole_zone(ground_state_of(scf), converged)
    top, bottom = scf.edges()
    lowest, gap = float(gamma.energies[0]), HARTREE * (bottom - top)
    check_levels(system, lowest, gap, converged, settings, needs_gap or gap < -TOUCHING)
    return scf


def ground_state_of(scf: PeriodicSCF, lift: Lift | None = None) -> GroundState:
    """The SCF has only the irreducible k-points, so the others are solved in its potential."""
    system, ground = scf.system, GroundState(scf.system, [], scf.potential, lift=lift)
    levels: Iterable[Levels] = (lift(one) if lift else one for one in scf.levels)
    if not system.at_gamma:
        levels, scf.levels = map(ground.at, progress(system.k_points, "Bloch states")), []
    return replace(ground, states=[states_of(one, system.shape) for one in levels])


def _lifted(scf: PeriodicSCF) -> GroundState:
    """A crystal's, with a lift if it needs one."""
    system = scf.system
    solve = GroundState(system, [], scf.potential).at
    known = [] if system.at_gamma else scf.levels  # which are real there
    points = torch.stack([levels.waves.k for levels in known] + special_points(system))
    distinct = system.symmetry.representatives(points).unique().tolist()
    solved = [known[i] if i < len(known) else solve(points[i]) for i in distinct]
    return ground_state_of(scf, find_lift(system, solved, solve))


def _density_cutoff(system: System, settings: EngineSettings) -> float:
    """In hartree."""
    assert system.cutoff is not None
    ke_cutoff = settings.ke_cutoff or DENSITY_RATIO * system.cutoff
    if ke_cutoff < (least := 2 * system.cutoff):
        warn(f"engine.ke_cutoff={ke_cutoff:g} is too low for these elements, so {least:g} is used")
    return max(ke_cutoff, least)
