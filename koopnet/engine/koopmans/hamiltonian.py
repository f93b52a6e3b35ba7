"""The KI Hamiltonian between the orbitals, in eV and as blocks (N, n, n) of ⟨i in cell R|…|j⟩."""

from torch import Tensor

from koopnet.core.response import Response
from koopnet.core.units import HARTREE
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.terms.spin_orbit import spin_orbit_in_basis
from koopnet.engine.wannier.orbitals import Orbitals


def dft_hamiltonian(ground: GroundState, orbitals: Orbitals) -> Tensor:
    mesh, pairs = ground.system.supercell, zip(orbitals.rotations, ground.states, strict=True)
    at_each_k = mesh.whole_zone([u.mH * states.energies @ u for u, states in pairs])
    return (HARTREE * mesh.to_cells(at_each_k).real).float()


def spin_orbit_blocks(system: System, coefficients: Tensor) -> Tensor:
    """(N, 3, n, n), the A of the spin-orbit term, from :meth:`Orbitals.coefficients`."""
    mesh, pairs = system.supercell, zip(coefficients, system.k_points, strict=True)
    at_each_k = mesh.whole_zone([spin_orbit_in_basis(system, *pair) for pair in pairs])
    return (HARTREE * mesh.to_cells(at_each_k).real).float()


def coupling_blocks(couplings: Tensor, system: System) -> Tensor:
    """Those of the empty orbitals, from :meth:`Screening.unscreened` of all."""
    empty = couplings[system.n_occupied :].unflatten(1, (len(system.supercell), -1))
    return (HARTREE * empty.permute(1, 2, 0)).float()


def ki_potentials(response: Response, couplings: Tensor) -> list[Tensor]:
    """The unscreened ones of the occupied and of the empty orbitals. Only the latter couple."""
    own, n = (
        (HARTREE * response.unscreened / 2).float(),
        len(response.curvature) - couplings.shape[1],
    )
    occupied, empty = own.new_zeros(len(couplings), n, n), couplings.clone()
    occupied[0].diagonal().copy_(-own[:n])
    empty[0].diagonal().copy_(own[n:])
    return [occupied, empty]
