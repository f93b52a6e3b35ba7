"""The optical dielectric tensor, with local fields."""

import math

import torch
from torch import Tensor

from koopnet.core.errors import warn
from koopnet.core.grid import centers_of, reduced, shortest_vector, volume
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.response.direct import DirectSusceptibility
from koopnet.engine.response.dyson import coupled_response, integrals
from koopnet.engine.response.medium import Medium
from koopnet.engine.response.uniform_field import UniformSusceptibility, field_points
from koopnet.engine.scf.ground_state import GroundState, PlaneWaveStates
from koopnet.engine.system.system import OCCUPATION, System
from koopnet.engine.terms.velocity import velocity
from koopnet.engine.wannier.orbitals import Orbitals

_TOLERANCE = 1e-4  # of the uncoupled response
_BATCH = 16  # orbitals
# Of the way from the low estimate to the high one, on a logarithmic scale. A fine mesh puts it at
# 0.23 to 0.33 in supercells of Si, C, AlP, MgO, LiF and Ar.
_SHARE = 0.27
_SMALL_CELL, _POLARIZABLE = 7.0, 2.0  # Å, and ε∞
_LOWEST = 2.0 / HARTREE
_MADELUNG, _FAR_APART = 2.837, 0.6 / HARTREE
_MOST_VALUES = 3e8  # of all states at all k-points on the grid, which is 2.4 GB


def dielectric_tensor(
    ground: GroundState, orbitals: Orbitals, medium: Medium | None, extrapolate: bool = False
) -> Tensor:
    """(3, 3). A cell at Γ uses its own ``medium``, if that has been prepared.

    Γ alone gives too little if the dipoles come from positions, which are cut off at the cell's
    faces, and too much if they come from velocities. With ``extrapolate``, the result lies between
    the two. If they are far apart, the cell is small, and gets k-points as a crystal does.
    """
    system = ground.system
    if system.crystal:
        return _on_a_mesh(ground)
    medium = medium or Medium(system, DirectSusceptibility(ground), orbitals.density)
    dipoles = _dipoles(ground, orbitals)
    low = _in_field(medium, dipoles.to(medium.device), system)
    if not extrapolate:
        mean, shortest = float(low.trace()) / 3, BOHR * shortest_vector(system.cell)
        if mean > _POLARIZABLE and shortest < _SMALL_CELL:
            warn(
                f"a cell of {shortest:.1f} Å is too small for ε∞: {mean:.2f} is too low, and "
                "widens the gap by up to an eV. Set engine.eps_inf, or use a supercell."
            )
        return low
    excess = _uncoupled(ground, _velocity_dipoles(ground)) - _uncoupled(ground, dipoles)
    root = torch.linalg.cholesky(low)
    ratios, axes = torch.linalg.eigh(root.inverse() @ (low + excess) @ root.inverse().T)
    # What an isotropic medium's image correction would differ by, in a cube of that volume.
    spread = _MADELUNG / volume(system.cell) ** (1 / 3) * (1 - 1 / ratios.max()) * 3 / low.trace()
    if spread > _FAR_APART:
        size = len(ground.gamma.energies) * math.prod(system.shape)
        if len(field_points(ground)) * size < _MOST_VALUES:
            return _on_a_mesh(ground)
        warn(
            "Γ alone gives this cell a poor ε∞, and k-points would not fit in memory. The gap may "
            "be off by some tenths of an eV. Set engine.eps_inf, or use a rounder cell."
        )
    return root @ (axes * ratios.clamp(min=1) ** _SHARE) @ axes.T @ root.T


def _on_a_mesh(ground: GroundState) -> Tensor:
    system, chi = ground.system, UniformSusceptibility(ground)
    return system.symmetry.tensor(_in_field(Medium(system, chi, chi.density), chi.dipoles, system))


def _transitions(ground: GroundState) -> Tensor:
    """(occupied, 1, virtual), their energies. The few lowest would count for far too much."""
    energies, n = ground.gamma.energies, ground.n_occupied
    return (energies[n:] - energies[:n, None]).clamp(min=_LOWEST)[:, None]


def _uncoupled(ground: GroundState, dipoles: Tensor) -> Tensor:
    """(3, 3), ε∞ − 1 without local fields, from ``dipoles`` (occupied, 3, virtual)."""
    products = torch.einsum("jxa,jya->xy", dipoles / _transitions(ground), dipoles.double())
    return 8 * math.pi * OCCUPATION / volume(ground.system.cell) * products


def _velocity_dipoles(ground: GroundState) -> Tensor:
    """As :func:`_dipoles`."""
    assert isinstance(ground.gamma, PlaneWaveStates)
    levels, n = ground.gamma.levels, ground.n_occupied
    rows, virtuals = levels.lowest(n), levels.vectors[:, n:].float()
    moved = (velocity(ground.system, levels.hamiltonian, rows, axis) for axis in range(3))
    elements = torch.stack([levels.basis.project(images).T @ virtuals for images in moved], dim=1)
    return elements / _transitions(ground)


def _in_field(medium: Medium, dipoles: Tensor, system: System) -> Tensor:
    """The tensor, from the matrix elements of x, y and z."""
    chi, kernel, bare = medium.chi, medium.charge_kernel, medium.chi.products(dipoles)
    # The field is no potential on the grid, but that of the density which it induces is one.
    induced = chi.densities(dipoles)
    local = kernel(induced)
    elements = chi.matrix_elements(local)
    further = coupled_response(chi, kernel, local, elements, _TOLERANCE * bare.diag())[1]
    response = bare + integrals(further - induced, local, chi.voxel)
    return torch.eye(3).double() + 2 * math.pi / volume(system.cell) * (response + response.T)


def _dipoles(ground: GroundState, orbitals: Orbitals) -> Tensor:
    """⟨j|r|a⟩ as (occupied, 3, virtual), between canonical orbitals.

    A localized orbital has its own r, which jumps where the orbital has all but vanished.
    """
    system, n = ground.system, ground.n_occupied
    lattice = reduced(system.cell)
    fractions = (system.points() @ lattice.inverse()).float()
    elements = []
    for batch in orbitals.values[:n].split(_BATCH):
        centers = centers_of(batch.square().view(-1, *system.shape), system.cell.float())
        offsets = (fractions - (centers @ lattice.inverse().float())[:, None] + 0.5) % 1 - 0.5
        # The jump is spread over a few points, or rounding would decide its side.
        offsets *= ((0.5 - offsets.abs()) * max(system.shape)).clamp_(max=1)
        moments = (offsets @ lattice.float()).mT.mul(batch[:, None]).flatten(0, 1)
        elements.append(ground.gamma.overlaps(moments)[:, n:].unflatten(0, (-1, 3)))
    return torch.einsum("jw,wxa->jxa", orbitals.rotations[0][:n, :n].float(), torch.cat(elements))
