"""The KI Hamiltonian between the orbitals, in eV and as blocks (N, n, n) of ⟨i in cell R|…|j⟩."""

from collections.abc import Iterable

import torch
from torch import Tensor

from koopnet.core.response import Response
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.terms.spin_orbit import spin_orbit_in_basis
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel


def dft_hamiltonian(ground: GroundState, orbitals: Orbitals) -> Tensor:
    """The base functional's Hamiltonian within each filling, without any lift."""
    mesh, n, matrices = ground.system.supercell, ground.n_occupied, []
    for u, states in zip(orbitals.rotations, ground.states, strict=True):
        matrices.append(u.mH * states.energies @ u)
        if states.lift is not None:
            lift = torch.block_diag(states.lift[:n, :n], states.lift[n:, n:]).to(u)
            matrices[-1] -= u.mH @ lift @ u
    return (HARTREE * mesh.to_cells(mesh.whole_zone(matrices)).real).float()


def spin_orbit_blocks(system: System, coefficients: Tensor) -> Tensor:
    """The A of the spin-orbit term, from :meth:`Orbitals.coefficients`, (N, 3, n, n)."""
    mesh, pairs = system.supercell, zip(coefficients, system.k_points, strict=True)
    at_each_k = mesh.whole_zone(in_parallel(lambda pair: spin_orbit_in_basis(system, *pair), pairs))
    return (HARTREE * mesh.to_cells(at_each_k).real).float()


def coupling_blocks(couplings: Tensor) -> Tensor:
    """KI's own, ⟨i|Δv_j|j⟩, from :meth:`Screening.unscreened` of all. Only empty ones couple."""
    return (HARTREE * couplings.permute(1, 2, 0)).float().contiguous()


def ki_potentials(response: Response, couplings: Tensor, occupied: Tensor) -> Tensor:
    """The unscreened KI potentials, from the ``couplings`` and each orbital's curvature."""
    own, blocks = (HARTREE * response.unscreened / 2).float(), couplings.clone()
    blocks[0].diagonal().copy_(own.where(~occupied, -own))
    return blocks


def joined(parts: Iterable[Tensor]) -> Tensor:
    """The blocks of several sets of orbitals that do not couple, such as those of two spins."""
    return torch.stack(list(map(torch.block_diag, *parts)))
