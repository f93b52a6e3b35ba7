"""The ground state of a molecule, from PySCF."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyscf import dft
from torch import Tensor

from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.basis.real_space import sample
from koopnet.engine.scf.checks import check_levels, check_size
from koopnet.engine.scf.ground_state import GridStates, GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.engine.xc import LDA
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError, warn

_FITTING, _GRID_LEVEL = "def2-universal-jfit", 2
_SUSPECT_GAP = 1.5  # eV, below which the next multiplicity is tried; twice that in an open shell
_SURELY_OPEN = 1.0  # eV; semilocal functionals favour triplets by up to 0.7, as in C₂

# PySCF says this of its own integrals, for any pseudopotential with several projectors.
warnings.filterwarnings("ignore", "Function int.* not found", UserWarning, "pyscf")


def solve_molecule(
    system: System,
    settings: EngineSettings,
    guess: Sequence[Tensor] | None = None,
) -> list[GroundState]:
    """The ground state of each spin channel. ``guess`` is as for :func:`solve_cell`."""
    kind = dft.UKS if system.polarized else dft.RKS
    solver = kind(to_pyscf(system), xc=settings.xc).density_fit(_FITTING)
    solver.grids.level = _GRID_LEVEL
    solver.with_df.build()  # or each cycle computes the integrals again
    _run(system, solver, settings, guess)
    persists = settings.max_cycles >= EngineSettings.max_cycles
    if persists and not solver.converged and not system.polarized:
        _run(system, solver, settings, _smeared_orbitals(system, solver, settings))
    if persists and not solver.converged:
        # A direct minimization keeps its choice of occupied levels, where the SCF's swap places.
        solver = solver.newton().run(solver.mo_coeff, solver.mo_occ).undo_soscf()
    _check(system, solver, settings)
    tops, bottoms = zip(*_edges(system, solver), strict=True)
    gap = HARTREE * (min(bottoms) - max(tops))
    unstated = not system.stated if system.polarized else settings.multiplicity is None
    if gap < _SUSPECT_GAP * len(system.channels) and guess is None and unstated:
        _check_higher_spin(system, solver)
    return _ground_states(system, solver)


def _run(
    system: System, solver: Any, settings: EngineSettings, guess: Sequence[Tensor] | None
) -> None:
    check_size(solver.mol.nao, system)
    solver.conv_tol, solver.max_cycle = settings.scf_tolerance, settings.max_cycles
    solver.chkfile, matrices = None, None
    if guess is not None:
        matrices = torch.stack([system.occupation * c @ c.T for c in guess]).squeeze(0).numpy()
    elif system.polarized:
        matrices = _with_moments(system, solver)
    solver.kernel(matrices)


def _check(system: System, solver: Any, settings: EngineSettings) -> None:
    lowest = float(np.min(solver.mo_energy))
    check_levels(system, lowest, _edges(system, solver), solver.converged, settings)


def _ground_states(system: System, solver: Any) -> list[GroundState]:
    overlap, grounds = torch.tensor(solver.get_ovlp()), []
    for channel, energies, coefficients in _by_channel(system, solver):
        if not channel.n_occupied:
            energies, coefficients = _without_electrons(solver, channel, coefficients)
        states = GridStates(energies, coefficients, overlap, sample(system, coefficients.float()))
        grounds.append(GroundState(channel, [states], solver=solver))
    return grounds


def _by_channel(system: System, solver: Any) -> list[tuple[System, Tensor, Tensor]]:
    """Each channel with its levels (states,), and its orbitals (basis, states)."""
    count = len(system.channels)
    energies = torch.tensor(np.array(solver.mo_energy)).view(count, -1)
    orbitals = torch.tensor(np.array(solver.mo_coeff)).reshape(count, -1, energies.shape[1])
    return list(zip(system.channels, energies, orbitals, strict=True))


def _without_electrons(solver: Any, channel: System, span: Tensor) -> tuple[Tensor, Tensor]:
    """The LDA's levels and orbitals, since a GGA's potential is infinite for such a spin."""
    fock = copy.copy(solver).set(xc=LDA.name).get_fock(dm=solver.make_rdm1())[channel.spin]
    energies, vectors = torch.linalg.eigh(span.T @ torch.tensor(fock) @ span)
    return energies, span @ vectors


def _edges(system: System, solver: Any) -> list[tuple[float, float]]:
    """The edges by occupation, so that a filled level above an empty one gives a negative gap."""
    shape = len(system.channels), -1
    levels, fillings = np.reshape(solver.mo_energy, shape), np.reshape(solver.mo_occ, shape)
    edges = []
    for channel, own, filling in zip(system.channels, levels, fillings, strict=True):
        occupied, empty = np.split(own[np.lexsort((own, -filling))], [channel.n_occupied])
        edges.append((float(occupied.max(initial=-math.inf)), float(empty.min())))
    return edges


def _with_moments(system: System, solver: Any) -> np.ndarray:
    """The two spins' density matrices, from the atoms' with their initial moments."""
    mol = solver.mol
    total = np.sum(solver.get_init_guess(), axis=0)
    shares = system.atoms.get_initial_magnetic_moments() / mol.atom_charges()
    shares = np.repeat(shares, np.diff(mol.aoslice_by_atom()[:, 2:])[:, 0])
    roots = np.sqrt([(1 + shares) / 2, (1 - shares) / 2])
    return roots[:, :, None] * total * roots[:, None]


def _smeared_orbitals(system: System, solver: Any, settings: EngineSettings) -> list[Tensor]:
    """A closed shell's occupied ones. With smearing they either settle, or show an open shell."""
    _run(system, other := solver.copy().smearing(0.005, "gauss"), settings, None)
    if other.converged:
        _check(system, other, settings)
    return [orbitals[:, : own.n_occupied] for own, _, orbitals in _by_channel(system, other)]


def _check_higher_spin(system: System, solver: Any) -> None:
    """An open shell can have a solution of lower spin too, as methylene has."""
    if (unpaired := abs(system.unpaired or 0) + 2) > system.electrons:
        return
    other = dft.UKS(solver.mol.copy().set(spin=unpaired), xc=solver.xc).density_fit(_FITTING)
    other.chkfile = None
    lower = HARTREE * (solver.e_tot - other.kernel())
    advice = (
        f"Set engine.multiplicity={unpaired + 1} for that state, or "
        f"engine.multiplicity={unpaired - 1} for this one."
    )
    if system.polarized:
        if lower > 0:
            warn(f"a state of higher spin lies {lower:.1f} eV below this one. {advice}")
        return
    message = f"the triplet lies {lower:.1f} eV below the closed shell. {advice}"
    if lower > _SURELY_OPEN:
        raise KoopnetError(f"an open shell: {message}")
    if lower > 0:
        warn(f"this may be an open shell: {message}")
