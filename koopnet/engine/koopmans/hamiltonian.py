"""The KI Hamiltonian between the orbitals, in eV and as blocks (N, n, n) of ⟨i in cell R|…|j⟩."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet.core.response import Response
from koopnet.core.units import HARTREE
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.terms.spin_orbit import spin_orbit_in_basis
from koopnet.engine.wannier.orbitals import Orbitals


def dft_hamiltonian(ground: GroundState, orbitals: Orbitals) -> Tensor:
    """The base functional's, without any lift, and within each filling."""
    mesh, n, matrices = ground.system.supercell, ground.n_occupied, []
    for u, states in zip(orbitals.rotations, ground.states, strict=True):
        matrices.append(u.mH * states.energies @ u)
        if states.lift is not None:
            lift = torch.block_diag(states.lift[:n, :n], states.lift[n:, n:]).to(u)
            matrices[-1] -= u.mH @ lift @ u
    return (HARTREE * mesh.to_cells(mesh.whole_zone(matrices)).real).float()


def spin_orbit_blocks(system: System, coefficients: Tensor) -> Tensor:
    """(N, 3, n, n), the A of the spin-orbit term, from :meth:`Orbitals.coefficients`."""
    mesh, pairs = system.supercell, zip(coefficients, system.k_points, strict=True)
    at_each_k = mesh.whole_zone([spin_orbit_in_basis(system, *pair) for pair in pairs])
    return (HARTREE * mesh.to_cells(at_each_k).real).float()


def coupling_blocks(couplings: Tensor, system: System) -> Tensor:
    """KI's own, ⟨i|Δv↑_j|j⟩, from :meth:`Screening.unscreened` of all. Only empty ones couple."""
    n = system.n_occupied
    empty = couplings[n:].unflatten(1, (len(system.supercell), -1)).permute(1, 2, 0)
    return pad(HARTREE * empty, (n, 0, n, 0)).float()


def ki_potentials(response: Response, couplings: Tensor, n_occupied: int) -> list[Tensor]:
    """The unscreened ones of the occupied and of the empty orbitals."""
    own, blocks, n = (HARTREE * response.unscreened / 2).float(), couplings.clone(), n_occupied
    blocks[0].diagonal().copy_(torch.cat([-own[:n], own[n:]]))
    return [blocks[:, :n, :n], blocks[:, n:, n:]]
