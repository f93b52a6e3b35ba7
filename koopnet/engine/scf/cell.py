"""The ground state of a periodic system, with as many plane waves as its gap needs."""

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from koopnet.core.errors import warn
from koopnet.core.progress import progress
from koopnet.core.units import HARTREE
from koopnet.engine.pseudo.cutoff import DENSITY_RATIO
from koopnet.engine.scf.basis_error import basis_error
from koopnet.engine.scf.checks import GOOD_BASIS, check_basis, check_levels, check_size
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.ground_state import GroundState, states_of
from koopnet.engine.scf.metals import check_whole_zone
from koopnet.engine.scf.self_consistency import PeriodicSCF
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System

_REPAIRS = 2


def solve_cell(
    system: System, settings: EngineSettings, guess: Tensor | None = None
) -> GroundState:
    """A ``guess`` (basis, occupied) is an earlier solution at Γ, which was checked then."""
    if guess is not None:
        return _ground_state(_converge(system, settings, guess))
    for repairs_left in range(_REPAIRS, -1, -1):
        scf = _converge(system, settings)
        lowest = min(scf.levels, key=lambda levels: levels.energies[scf.n_occupied])
        error = HARTREE * abs(basis_error(lowest, scf.potential, scf.n_occupied))
        if error < GOOD_BASIS or not repairs_left:
            break
        if system.free == 0:
            warn(f"engine.diffuse leaves the DFT gap {error:.1f} eV off, so plane waves are added")
        system = replace(system, free=max(0.7, 1.8 * system.free))

    check_whole_zone(ground := _ground_state(scf))  # first, since no basis holds a metal's gap
    check_basis(
        error,
        f"the basis is too small, and leaves the DFT gap {error:.2f} eV off. "
        "Leave engine.basis unset, or set engine.basis_size=large.",
    )
    return ground


def _converge(system: System, settings: EngineSettings, guess: Tensor | None = None) -> PeriodicSCF:
    scf, density = PeriodicSCF(system, settings.xc, _density_cutoff(system, settings)), None
    check_size(min(len(levels.basis) for levels in scf.levels), system)
    gamma = scf.levels[0]
    if guess is not None:
        vectors = gamma.to_functions.T @ (gamma.overlap @ guess)
        density = scf.density([gamma.basis.combine(vectors.T)])
    converged = scf.solve(settings.scf_tolerance, settings.max_cycles, density)
    if not converged and system.at_gamma and settings.max_cycles >= EngineSettings.max_cycles:
        check_whole_zone(_ground_state(scf), converged)
    top, bottom = scf.edges()
    check_levels(system, float(gamma.energies[0]), HARTREE * (bottom - top), converged, settings)
    return scf


def _ground_state(scf: PeriodicSCF) -> GroundState:
    """The SCF has only the irreducible k-points, so the others are solved in its potential."""
    system = scf.system
    levels: Iterable[Levels] = scf.levels
    if not system.at_gamma:
        points, scf.levels = progress(system.k_points, "Bloch states"), []
        levels = (Levels(system, scf.local.shape, k).solve(scf.potential) for k in points)
    return GroundState(system, [states_of(one, system.shape) for one in levels], scf.potential)


def _density_cutoff(system: System, settings: EngineSettings) -> float:
    """In hartree."""
    assert system.cutoff is not None
    ke_cutoff = settings.ke_cutoff or DENSITY_RATIO * system.cutoff
    if ke_cutoff < (least := 2 * system.cutoff):
        warn(f"engine.ke_cutoff={ke_cutoff:g} is too low for these elements, so {least:g} is used")
    return max(ke_cutoff, least)
