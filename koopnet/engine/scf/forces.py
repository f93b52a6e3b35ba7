"""The total energy of a closed-shell cell, the forces on its atoms, and its polarization."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from pyscf import gto
from pyscf.pbc.gto.ewald_methods import ewald_nuc_grad
from torch import Tensor

from koopnet.engine.basis.expansion import expand
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.pseudo.cutoff import pseudo_at_cutoff
from koopnet.engine.pseudo.gth import load_pseudo
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.self_consistency import SpinChannel
from koopnet.engine.system.system import System
from koopnet.engine.terms.position import position_matrices, spread_wavevectors


def total_energy(scf: SpinChannel) -> float:
    """The total energy of a converged ``scf``. Like the rest here, it is in atomic units."""
    density, pairs = _density(scf), zip(scf.weights, scf.levels, strict=True)
    bands = sum(weight * levels.energies[: scf.n_occupied].sum() for weight, levels in pairs)
    fixed = scf.system.occupation * bands - scf.local.volume * (density * scf.potential).mean()
    return float(fixed + scf.local.energy(density) + _ions(scf.system).ewald())


def forces(scf: SpinChannel) -> Tensor:
    """The forces (atoms, 3). Their sum is the pull of the grid."""
    system = scf.system
    total = scf.local.forces(_density(scf)) - torch.from_numpy(ewald_nuc_grad(_ions(system)))
    for weight, levels in zip(scf.weights, scf.levels, strict=True):
        total += weight * (_on_projectors(system, levels) + _on_gaussians(scf, levels))
    if system.crystal:  # of whose k-points only the irreducible ones were solved
        moved = system.symmetry.permutations(torch.tensor(system.atoms.get_scaled_positions()))
        total = (total[moved] @ system.symmetry.cartesian).mean(0)
    return total


def berry_phases(system: System, levels: Levels) -> Tensor:
    """The cell's dipole times each of the :func:`spread_wavevectors`, but for whole turns, (m,).

    The ``levels`` must be at a k-point that is its own opposite.
    """
    orbitals = levels.waves.orbitals(levels.lowest(system.n_occupied), system.shape)
    matrices = torch.complex(*position_matrices(system, orbitals).chunk(2))
    charges = [load_pseudo(system.pseudo, symbol).charge for symbol in system.atoms.symbols]
    ions = torch.tensor(charges @ system.atoms.get_scaled_positions()) @ system.cell
    electrons = system.occupation * torch.linalg.slogdet(matrices).sign.angle()
    return spread_wavevectors(system.cell)[0] @ ions - electrons


def _density(scf: SpinChannel) -> Tensor:
    return scf.density([levels.lowest(scf.n_occupied) for levels in scf.levels])


def _ions(system: System) -> Any:
    return to_pyscf(system).set(precision=1e-9)


def _on_projectors(system: System, levels: Levels) -> Tensor:
    waves, occupied = levels.waves, levels.lowest(system.n_occupied)
    projectors = levels.hamiltonian.projectors.mH
    weights = (occupied @ projectors @ levels.hamiltonian.couplings).conj()
    terms = ((weights * (waves.derivative(occupied, x) @ projectors)).sum(0) for x in range(3))
    channels = {s: pseudo_at_cutoff(system.pseudo, s, waves.cutoff).channels for s in system.basis}
    sizes = {
        s: sum(len(c.couplings) * (2 * l + 1) for l, c in channels[s].items()) for s in channels
    }
    return _by_atom(system, terms, sizes)


def _on_gaussians(scf: SpinChannel, levels: Levels) -> Tensor:
    """Pulay's: the basis moves with the atoms, and the orbitals solve H only within it."""
    system, waves = scf.system, levels.waves
    residuals = levels.hamiltonian(levels.lowest(scf.n_occupied), scf.potential)
    residuals -= levels.basis.combine(levels.basis.project(residuals).T)
    functions, order = expand(system, waves)
    weights = (levels.to_functions @ levels.vectors[:, : scf.n_occupied]).conj()
    slopes = (functions.project(waves.derivative(residuals, x))[order.argsort()] for x in range(3))
    sizes = {s: gto.M(atom="He", basis=shells).nao for s, shells in system.basis.items()}
    return _by_atom(system, ((weights * slope).sum(1) for slope in slopes), sizes)


def _by_atom(system: System, terms: Iterable[Tensor], sizes: Mapping[str, int]) -> Tensor:
    """The forces, from each axis's ``terms`` of some functions that go atom by atom."""
    counts = [sizes[symbol] for symbol in system.atoms.symbols]
    parts = torch.stack(list(terms), dim=1).real.double()[: sum(counts)].split(counts)
    return -2 * system.occupation * torch.stack([part.sum(0) for part in parts])
