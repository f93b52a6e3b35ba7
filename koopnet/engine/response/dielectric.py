"""The optical dielectric tensor, with local fields."""

import math
from functools import reduce
from itertools import islice

import torch
from torch import Tensor

from koopnet.core.errors import warn
from koopnet.core.grid import centers_of, reduced, shortest_vector, volume
from koopnet.core.progress import progress
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.response.direct import DirectSusceptibility
from koopnet.engine.response.dyson import coupled_response, integrals
from koopnet.engine.response.medium import Medium
from koopnet.engine.response.uniform_field import Mesh, UniformSusceptibility, meshes, transitions
from koopnet.engine.scf.ground_state import GroundState, PlaneWaveStates
from koopnet.engine.system.system import OCCUPATION, System
from koopnet.engine.terms.velocity import velocities
from koopnet.engine.wannier.orbitals import Orbitals

_TOLERANCE = 1e-4  # of the uncoupled response
_BATCH = 16  # orbitals
# Of the way from the low estimate to the high one, on a logarithmic scale. A fine mesh puts it at
# 0.23 to 0.33 in supercells of Si, C, AlP, MgO, LiF and Ar.
_SHARE = 0.27
_UNLIKE = 1.5  # their ratio, below which that share is right enough in any cell
_SMALL_CELL, _POLARIZABLE = 7.0, 2.0  # Å, and ε∞
_LOWEST = 2.0 / HARTREE
_MADELUNG = 2.837  # of a unit cube
_FAR_APART, _SETTLED = 0.6 / HARTREE, 0.03 / HARTREE  # two estimates of the image correction
_MOST_POINTS = 20  # of a snapshot's mesh
_MOST_VALUES = 3e8  # of all states at all k-points on the grid, which is 2.4 GB


def dielectric_tensor(
    ground: GroundState, orbitals: Orbitals, medium: Medium | None, converge: bool = False
) -> Tensor:
    """(3, 3). A cell at Γ uses its own ``medium``, if that has been prepared.

    Γ alone gives too little if the dipoles come from positions, which are cut off at the cell's
    faces, and too much if they come from velocities. With ``converge``, the result lies between
    the two. If they are far apart, the cell is small, and gets k-points as a crystal does. Their
    mesh is then refined as needed.
    """
    system = ground.system
    if system.crystal:
        return dielectric_on_a_mesh(ground, converge)
    medium = medium or Medium(system, DirectSusceptibility(ground), orbitals.density)
    dipoles = _dipoles(ground, orbitals)
    low = _in_field(medium, dipoles.to(medium.device), system)
    if not converge:
        mean, shortest = float(low.trace()) / 3, BOHR * shortest_vector(system.cell)
        if mean > _POLARIZABLE and shortest < _SMALL_CELL:
            warn(
                f"a cell of {shortest:.1f} Å is too small for ε∞: {mean:.2f} is too low, and "
                "widens the gap by up to an eV. Set engine.eps_inf, or use a supercell."
            )
        return low
    by_position, by_velocity = _two_estimates(ground, dipoles)
    excess, energies = by_velocity - by_position, ground.gamma.energies
    root = torch.linalg.cholesky(low)
    ratios, axes = torch.linalg.eigh(root.inverse() @ (low + excess) @ root.inverse().T)
    if ratios.max() > _UNLIKE and _image(system, low) * (1 - 1 / ratios.max()) > _FAR_APART:
        if len(next(meshes(ground))) * len(energies) * math.prod(system.shape) < _MOST_VALUES:
            return dielectric_on_a_mesh(ground, converge)
        warn(
            "Γ alone gives this cell a poor ε∞, and k-points would not fit in memory. The gap may "
            "be off by some tenths of an eV. Set engine.eps_inf, or use a rounder cell."
        )
    return root @ (axes * ratios.clamp(min=1) ** _SHARE) @ axes.T @ root.T


def polarizability(ground: GroundState, orbitals: Orbitals) -> float:
    """About ε∞ − 1 of a cell at Γ, without local fields: a cheap measure of how ε∞ changes."""
    low, high = (
        tensor.trace() / 3 for tensor in _two_estimates(ground, _dipoles(ground, orbitals))
    )
    return float(low * (high / low) ** _SHARE)


def dielectric_on_a_mesh(ground: GroundState, refine: bool) -> Tensor:
    """Light bands need a finer mesh than usual. That serves only for the uncoupled response."""
    system, finer = ground.system, meshes(ground)
    chi = UniformSusceptibility(ground, next(finer))
    tensor = _in_field(Medium(system, chi, chi.density), chi.dipoles, system)
    tensor = system.symmetry.tensor(tensor)
    if not refine:
        return tensor
    usual = system.symmetry.tensor(4 * math.pi / volume(system.cell) * chi.products(chi.dipoles))
    local_fields = (tensor.trace() - 3) / usual.trace()

    def on(points: Mesh) -> Tensor:
        parts = (
            w * _uncoupled(system, *transitions(ground, k)[2:]) for k, w in progress(points, "ε∞")
        )
        return tensor + local_fields * (system.symmetry.tensor(reduce(torch.add, parts)) - usual)

    _, *coarser = islice(meshes(ground, 0.8), 2)
    before, now = on(coarser[0]) if coarser else tensor, tensor
    for points in finer:
        settled = abs(_image(system, now) - _image(system, before)) < _SETTLED
        if settled or (not system.crystal and len(points) > _MOST_POINTS):
            break
        before, now = now, on(points)
    return now


def _image(system: System, tensor: Tensor) -> float:
    """About M/ε∞ in hartree, for a cube of the supercell's volume."""
    return float(_MADELUNG / volume(system.whole.cell) ** (1 / 3) * 3 / tensor.trace())


def _two_estimates(ground: GroundState, dipoles: Tensor) -> tuple[Tensor, Tensor]:
    """The :func:`_uncoupled` response at Γ, from the ``dipoles`` of positions and of velocities."""
    system, energies, n = ground.system, ground.gamma.energies, ground.n_occupied
    # The few lowest transitions would count for far too much.
    gaps = (energies[n:] - energies[:n, None]).clamp(min=_LOWEST)
    by_velocity = _uncoupled(system, gaps, _velocities_at_gamma(ground) / gaps)
    return _uncoupled(system, gaps, dipoles.transpose(0, 1)), by_velocity


def _uncoupled(system: System, gaps: Tensor, dipoles: Tensor) -> Tensor:
    """(3, 3), ε∞ − 1 without local fields, from transitions (3, occupied, virtual) at one k."""
    scaled = (dipoles / gaps.sqrt()).flatten(1)
    return 8 * math.pi * OCCUPATION / volume(system.cell) * (scaled @ scaled.mH).real.double()


def _velocities_at_gamma(ground: GroundState) -> Tensor:
    """(3, occupied, virtual)."""
    assert isinstance(ground.gamma, PlaneWaveStates)
    levels, n = ground.gamma.levels, ground.n_occupied
    virtuals, parts = levels.vectors[:, n:].float(), []
    for occupied in levels.vectors[:, :n].T.split(8 * _BATCH):
        moved = velocities(ground.system, levels.hamiltonian, levels.basis.combine(occupied))
        parts.append(torch.stack([levels.basis.project(images).T @ virtuals for images in moved]))
    return torch.cat(parts, dim=1)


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
