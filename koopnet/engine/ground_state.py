"""Step 1: the restricted Kohn-Sham ground state."""

from dataclasses import dataclass
from typing import Any

import torch
from pyscf import dft
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc.dft.multigrid import MultiGridNumInt2
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.units import HARTREE
from koopnet.engine.elements import default_cutoff
from koopnet.engine.settings import FUNCTIONALS, EngineSettings
from koopnet.engine.system import System

_SMALLEST_GAP = 0.05  # eV


@dataclass(frozen=True, eq=False)
class GroundState:
    """Canonical orbitals: ``coefficients`` (basis, states), and ascending ``energies``."""

    solver: Any
    coefficients: Tensor
    energies: Tensor
    overlap: Tensor
    n_occupied: int


def solve_ground_state(
    system: System, settings: EngineSettings, guess: Tensor | None = None
) -> GroundState:
    """``guess`` holds occupied orbitals (basis, k) to start from."""
    mol = system.pyscf(settings.ke_cutoff or default_cutoff(system.basis))
    xc = FUNCTIONALS[settings.functional][0]
    if system.periodic:
        solver = pbc_dft.RKS(mol, xc=xc)
        solver._numint = MultiGridNumInt2(mol)
    else:
        solver = dft.RKS(mol, xc=xc).density_fit()
    solver.conv_tol, solver.max_cycle = settings.scf_tolerance, settings.max_cycles
    solver.chkfile = None
    solver.kernel(None if guess is None else (2 * guess @ guess.T).numpy())

    # PySCF drops linearly dependent directions, so there may be fewer states than functions.
    energies, n_occupied = torch.tensor(solver.mo_energy), mol.nelectron // 2
    if len(energies) == n_occupied:
        raise KoopnetError("the basis leaves no empty states. Choose a larger engine.basis.")
    gap = HARTREE * float(energies[n_occupied] - energies[n_occupied - 1])
    if gap < _SMALLEST_GAP:
        raise KoopnetError(
            f"the DFT gap vanishes ({gap:.3f} eV), and screening needs a closed-shell insulator. "
            "Check the geometry, or use a larger cell."
        )
    if not solver.converged:
        raise KoopnetError(
            f"the SCF did not converge in {settings.max_cycles} cycles (gap {gap:.2f} eV). Raise "
            "engine.max_cycles, or check that the system is a closed-shell insulator."
        )
    overlap = torch.tensor(solver.get_ovlp())
    return GroundState(solver, torch.tensor(solver.mo_coeff), energies, overlap, n_occupied)
