"""The ground state of a molecule, from PySCF."""

import warnings
from typing import Any

import numpy as np
import torch
from pyscf import dft
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.units import HARTREE
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.basis.real_space import sample
from koopnet.engine.scf.checks import check_levels, check_size
from koopnet.engine.scf.ground_state import GridStates, GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import OCCUPATION, System

_SUSPECT_GAP = 1.5  # eV, below which a molecule's triplet is tried
_SURELY_OPEN = 1.0  # eV; semilocal functionals favour triplets by up to 0.7, as in C₂

# PySCF says this of its own integrals, for any pseudopotential with several projectors.
warnings.filterwarnings("ignore", "Function int.* not found", UserWarning, "pyscf")


def solve_molecule(
    system: System,
    settings: EngineSettings,
    guess: Tensor | None = None,
    fitting: str | None = "def2-universal-jfit",
    grid_level: int = 2,
) -> GroundState:
    """``guess`` is as for :func:`solve_cell`. The last two are PySCF's density fitting and grid."""
    solver = dft.RKS(to_pyscf(system), xc=settings.xc).density_fit(fitting)
    solver.grids.level = grid_level
    solver.with_df.build()  # or each cycle computes the integrals again
    gap = run_pyscf(system, solver, settings, guess)
    if not solver.converged and settings.max_cycles >= EngineSettings.max_cycles:
        # Levels that keep changing places either settle with smearing, or show an open shell.
        smeared = solver.copy().smearing(0.005, "gauss")
        check_pyscf(system, smeared, run_pyscf(system, smeared, settings, None), settings)
        occupied = torch.tensor(smeared.mo_coeff[:, : system.n_occupied])
        gap = run_pyscf(system, solver, settings, occupied)
    check_pyscf(system, solver, gap, settings)
    if gap < _SUSPECT_GAP and guess is None and settings.multiplicity is None:
        _check_triplet(solver, fitting)
    return pyscf_state(system, solver)


def run_pyscf(system: System, solver: Any, settings: EngineSettings, guess: Tensor | None) -> float:
    """Returns the gap in eV."""
    check_size(solver.mol.nao, system)
    solver.conv_tol, solver.max_cycle = settings.scf_tolerance, settings.max_cycles
    solver.chkfile = None
    solver.kernel(None if guess is None else (OCCUPATION * guess @ guess.T).numpy())
    return HARTREE * float(np.diff(solver.mo_energy)[system.n_occupied - 1])


def check_pyscf(system: System, solver: Any, gap: float, settings: EngineSettings) -> None:
    check_levels(system, float(solver.mo_energy[0]), gap, solver.converged, settings)


def pyscf_state(system: System, solver: Any) -> GroundState:
    arrays = solver.mo_energy, solver.mo_coeff, solver.get_ovlp()
    energies, coefficients, overlap = map(torch.tensor, arrays)
    states = GridStates(energies, coefficients, overlap, sample(system, coefficients.float()))
    return GroundState(system, [states], solver=solver)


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
