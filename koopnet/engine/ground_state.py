"""Step 1: the restricted Kohn-Sham ground state, or the reason why there is none."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from pyscf import dft
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.products import matmul
from koopnet.core.units import HARTREE
from koopnet.engine import revision1
from koopnet.engine.atom import solve_atom
from koopnet.engine.cutoff import DENSITY_RATIO
from koopnet.engine.diagnosis import basis_error, check_band_overlap
from koopnet.engine.periodic import PeriodicSCF
from koopnet.engine.settings import EngineSettings
from koopnet.engine.states import GroundState, PlaneWaveState
from koopnet.engine.system import System

SMALLEST_GAP = 0.05  # eV
_GOOD_BASIS, _POOR_BASIS = 0.1, 0.5  # eV of error in the gap
_SUSPECT_GAP = 1.5  # eV, below which a molecule's triplet is tried
_SURELY_OPEN = 1.0  # eV; semilocal functionals favour triplets by up to 0.7, as in C₂
_REPAIRS = 2
_DEEPEST = 2.0  # hartree below the free atoms' lowest level


# PySCF says this of its own integrals, for any pseudopotential with several projectors.
warnings.filterwarnings("ignore", "Function int.* not found", UserWarning, "pyscf")


def solve_ground_state(
    system: System, settings: EngineSettings, stored: Tensor | None = None
) -> GroundState:
    """``stored`` holds the orbitals (basis, n) of an earlier solution, which was checked then."""
    guess = None if stored is None else stored[:, : system.electrons // 2]
    if not system.periodic:
        return _solve_molecule(system, settings, guess)
    if system.cutoff is None:
        return _solve_on_multigrid(system, settings, guess)
    if guess is not None:
        return _at_gamma(_solve_cell(system, settings, guess))

    scf, error = with_enough_waves(system, lambda trial: _solve_cell(trial, settings))
    check_band_overlap(ground := _at_gamma(scf))  # first, since no basis holds a metal's gap
    check_basis(error)
    return ground


def with_enough_waves(
    system: System, solve: Callable[[System], PeriodicSCF]
) -> tuple[PeriodicSCF, float]:
    """The solution, with plane waves added until its gap holds, and what is left in eV."""
    for repairs_left in range(_REPAIRS, -1, -1):
        scf = solve(system)
        lowest = min(scf.levels, key=lambda levels: levels.energies[scf.n_occupied])
        error = HARTREE * abs(basis_error(lowest, scf.potential, scf.n_occupied))
        if error < _GOOD_BASIS or not repairs_left:
            break
        if system.free == 0:
            warn(f"engine.diffuse leaves the DFT gap {error:.1f} eV off, so plane waves are added")
        system = replace(system, free=max(0.7, 1.8 * system.free))
    return scf, error


def check_basis(error: float) -> None:
    advice = "Leave engine.basis unset, or set engine.basis_size=large."
    _judge(error, f"the basis is too small, and leaves the DFT gap {error:.2f} eV off. {advice}")


def density_cutoff(system: System, settings: EngineSettings) -> float:
    """In hartree."""
    assert system.cutoff is not None
    ke_cutoff = settings.ke_cutoff or DENSITY_RATIO * system.cutoff
    if ke_cutoff < (least := 2 * system.cutoff):
        warn(f"engine.ke_cutoff={ke_cutoff:g} is too low for these elements, so {least:g} is used")
    return max(ke_cutoff, least)


def _solve_cell(
    system: System, settings: EngineSettings, guess: Tensor | None = None
) -> PeriodicSCF:
    scf = PeriodicSCF(system, settings.xc, density_cutoff(system, settings))
    (levels,), density = scf.levels, None
    check_size(len(levels.basis), system)
    if guess is not None:
        vectors = levels.to_functions.T @ (levels.overlap @ guess)
        density = scf.density([levels.basis.combine(vectors.T)])
    converged = scf.solve(settings.scf_tolerance, settings.max_cycles, density)
    if not converged and settings.max_cycles >= EngineSettings.max_cycles:
        check_band_overlap(_at_gamma(scf), converged)
    top, bottom = scf.edges()
    check_levels(system, float(levels.energies[0]), HARTREE * (bottom - top), converged, settings)
    return scf


def _at_gamma(scf: PeriodicSCF) -> GroundState:
    (levels,) = scf.levels
    coefficients = matmul(levels.to_functions, levels.vectors)
    return PlaneWaveState(scf.system, scf, coefficients, levels.energies, levels.overlap)


def _solve_molecule(system: System, settings: EngineSettings, guess: Tensor | None) -> GroundState:
    fitting = None if settings.revision == 1 else "def2-universal-jfit"
    solver = dft.RKS(system.pyscf(), xc=settings.xc).density_fit(fitting)
    if settings.revision != 1:
        solver.grids.level = 2
        solver.with_df.build()  # or each cycle computes the integrals again
    ground = _run_pyscf(system, solver, settings, guess)
    if not solver.converged and settings.max_cycles >= EngineSettings.max_cycles:
        # Levels that keep changing places either settle with smearing, or show an open shell.
        smeared = _run_pyscf(system, solver.copy().smearing(0.005, "gauss"), settings, None)
        _checked(smeared, smeared.solver.converged, settings)
        ground = _run_pyscf(system, solver, settings, smeared.coefficients[:, : ground.n_occupied])
    _checked(ground, solver.converged, settings)
    if ground.gap < _SUSPECT_GAP and guess is None and settings.multiplicity is None:
        _check_triplet(solver, fitting)
    return ground


def _check_triplet(singlet: Any, fitting: str | None) -> None:
    """An open shell can have a closed-shell solution too, as methylene has."""
    triplet = dft.UKS(singlet.mol.copy().set(spin=2), xc=singlet.xc).density_fit(fitting)
    triplet.chkfile = None
    lower = HARTREE * (singlet.e_tot - triplet.kernel())
    message = f"the triplet lies {lower:.1f} eV below the closed shell"
    advice = "If the closed shell is meant, set engine.multiplicity=1."
    if lower > _SURELY_OPEN:
        raise KoopnetError(f"an open shell: {message}. {advice}")
    if lower > 0:
        warn(f"this may be an open shell: {message}. {advice}")


def _solve_on_multigrid(
    system: System, settings: EngineSettings, guess: Tensor | None
) -> GroundState:
    """Revision 1. Its matrices are inexact, so it is held against the plane-wave solution."""
    from pyscf.pbc import dft as pbc_dft  # no later revision depends on it

    cell = system.pyscf(settings.ke_cutoff or revision1.ke_cutoff(system.basis))
    solver = pbc_dft.RKS(cell, xc=settings.xc).multigrid_numint()
    if guess is not None:
        return _checked(_run_pyscf(system, solver, settings, guess), solver.converged, settings)
    newest = replace(settings, diffuse=None, ke_cutoff=None)
    reference = solve_ground_state(system.in_plane_waves(newest), newest).gap
    ground = _run_pyscf(system, solver, settings, None)
    _judge(
        abs(ground.gap - reference),
        f"engine.revision=1 gives a DFT gap of {ground.gap:.2f} eV where a complete basis has "
        f"{reference:.2f}. Start a new run, in another output and without that setting.",
        good=_POOR_BASIS,
    )
    return _checked(ground, solver.converged, settings)


def _run_pyscf(
    system: System, solver: Any, settings: EngineSettings, guess: Tensor | None
) -> GroundState:
    check_size(solver.mol.nao, system)
    solver.conv_tol, solver.max_cycle = settings.scf_tolerance, settings.max_cycles
    solver.chkfile = None
    solver.kernel(None if guess is None else (2 * guess @ guess.T).numpy())
    arrays = solver.mo_coeff, solver.mo_energy, solver.get_ovlp()
    return GroundState(system, solver, *map(torch.tensor, arrays))


def _judge(error: float, message: str, good: float = _GOOD_BASIS) -> None:
    if error > _POOR_BASIS:
        raise KoopnetError(message)
    if error > good:
        warn(message)


def check_size(functions: int, system: System) -> None:
    if functions <= system.electrons // 2:
        raise KoopnetError("the basis leaves no empty states. Choose a larger engine.basis.")


def _checked(ground: GroundState, converged: bool, settings: EngineSettings) -> GroundState:
    check_levels(ground.system, float(ground.energies[0]), ground.gap, converged, settings)
    return ground


def check_levels(
    system: System, lowest: float, gap: float, converged: bool, settings: EngineSettings
) -> None:
    """``lowest`` is in hartree, and ``gap`` in eV."""
    atoms = min(s.energy for x in system.basis for s in solve_atom(system.pseudo, x).occupied)
    if not math.isfinite(lowest) or lowest < atoms - _DEEPEST - max(0, system.charge):
        raise KoopnetError(
            f"the SCF collapsed: it has a level at {HARTREE * lowest:.0f} eV, and the free atoms "
            f"none below {HARTREE * atoms:.0f}. Check the geometry, and leave engine.basis unset."
        )
    if gap < SMALLEST_GAP:
        kind = "a metal, at least in this cell" if system.periodic else "an open shell"
        raise KoopnetError(
            f"the DFT gap vanishes ({gap:.3f} eV), so this is {kind}. "
            "Screening needs a closed-shell insulator."
        )
    if not converged:
        raise KoopnetError(
            f"the SCF did not converge in {settings.max_cycles} cycles (gap {gap:.2f} eV). "
            "Raise engine.max_cycles, or check that the system is no metal and no open shell."
        )
