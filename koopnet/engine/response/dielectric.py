"""The optical dielectric tensor, with local fields."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import islice, starmap

import torch
from torch import Tensor

from koopnet.engine.response.dyson import integrals
from koopnet.engine.response.medium import Medium, medium_of
from koopnet.engine.response.uniform_field import (
    DipoleTransitions,
    Mesh,
    UniformSusceptibility,
    meshes,
)
from koopnet.engine.scf.ground_state import GroundState, PlaneWaveStates
from koopnet.engine.system.system import GAMMA, System
from koopnet.engine.terms.velocity import velocities
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.grid import centers_of, reduced, volume
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel
from koopnet.runtime.errors import warn

_TOLERANCE, _ON_A_MESH = 1e-4, 1e-3  # of the uncoupled response; a mesh's own error is larger
_BATCH = 16  # orbitals
# Of the way from the low estimate to the high one, on a logarithmic scale. A fine mesh puts it at
# 0.23 to 0.33 in supercells of Si, C, AlP, MgO, LiF and Ar.
_SHARE = 0.27
_UNLIKE = 1.5  # their ratio, below which that share is right enough in any cell
_LOWEST = 2.0 / HARTREE
_MADELUNG = 2.837  # of a unit cube
_FAR_APART, _CONVERGED = 0.6 / HARTREE, 0.03 / HARTREE  # two estimates of the image correction
_ROUGH = 0.6  # of the usual mesh's width
_MOST_POINTS = 20  # of a snapshot's mesh
_MOST_VALUES = 3e8  # of all states at all k-points on the grid


def dielectric_tensor(
    grounds: Sequence[GroundState],
    orbitals: Sequence[Orbitals],
    medium: Medium | None,
    rough: bool = False,
) -> Tensor:
    """ε∞ (3, 3) of all channels together. A cell at Γ uses its own ``medium``, if it has one.

    Γ alone gives too little if the dipoles come from positions, which are cut off at the cell's
    faces, and too much if they come from velocities. The result lies between
    the two. If they are far apart, the cell is small, and gets k-points as a crystal does. Their
    mesh is then refined as needed. A ``rough`` result gets no k-points, or in a crystal few.
    """
    system = grounds[0].system
    if system.crystal and rough:
        return _with_local_fields(grounds, next(meshes(grounds, scale=_ROUGH)))[0]
    if system.crystal:
        return dielectric_on_a_mesh(grounds)
    low, dipoles = from_positions(grounds, orbitals, medium)
    by_position, by_velocity = reduce(torch.add, starmap(_two_estimates, dipoles.items()))
    excess, states = by_velocity - by_position, sum(len(g.gamma.energies) for g in dipoles)
    root = torch.linalg.cholesky(low)
    ratios, axes = torch.linalg.eigh(root.inverse() @ (low + excess) @ root.inverse().T)
    apart = _image(system, low) * (1 - 1 / ratios.max())
    if ratios.max() > _UNLIKE and apart > _FAR_APART and not rough:
        if len(next(meshes(grounds))) * states * math.prod(system.shape) < _MOST_VALUES:
            return dielectric_on_a_mesh(grounds)
        warn(
            "Γ alone gives this cell a poor ε∞, and k-points would cost too much. The gap may "
            "be off by some tenths of an eV. Set engine.eps_inf, or use a rounder cell."
        )
    return root @ (axes * ratios.clamp(min=1) ** _SHARE) @ axes.T @ root.T


def from_positions(
    grounds: Sequence[GroundState], orbitals: Sequence[Orbitals], medium: Medium | None
) -> tuple[Tensor, dict[GroundState, Tensor]]:
    """The lower bound on ε∞ (3, 3) that positions give at Γ, and each channel's dipoles."""
    medium = medium or Medium.of(grounds, [own.density for own in orbitals])
    pairs = zip(grounds, orbitals, strict=True)
    dipoles = {ground: _dipoles(ground, own) for ground, own in pairs if ground.n_occupied}
    joined = medium.joined([*dipoles.values()]).to(medium.device)
    return _in_field(medium, joined, grounds[0].system), dipoles


def polarizability(ground: GroundState, orbitals: Orbitals) -> float:
    """About ε∞ − 1 of a cell at Γ, without local fields: a cheap measure of how ε∞ changes."""
    low, high = (
        tensor.trace() / 3 for tensor in _two_estimates(ground, _dipoles(ground, orbitals))
    )
    return float(low * (high / low) ** _SHARE)


def dielectric_on_a_mesh(grounds: Sequence[GroundState]) -> Tensor:
    """Light bands need a finer mesh than usual. That serves only for the uncoupled response."""
    system, finer = grounds[0].system, meshes(grounds)
    tensor, usual = _with_local_fields(grounds, next(finer))
    local_fields = (tensor.trace() - 3) / usual.trace()

    def at(point: tuple[Tensor, float]) -> Tensor:
        found = (DipoleTransitions.at(ground, *point) for ground in _distinct(grounds))
        return reduce(torch.add, (_uncoupled(system, own.gaps, own.dipoles) for own in found))

    def on(points: Mesh) -> Tensor:
        parts = in_parallel(at, points, "ε∞")
        total = _symmetrized(system, reduce(torch.add, parts)) * (2 if system.flips else 1)
        return tensor + local_fields * (total - usual)

    _, *coarser = islice(meshes(grounds, 0.8), 2)
    before, now = on(coarser[0]) if coarser else tensor, tensor
    for points in finer:
        converged = abs(_image(system, now) - _image(system, before)) < _CONVERGED
        if converged or (not system.crystal and len(points) > _MOST_POINTS):
            break
        before, now = now, on(points)
    return now


def _with_local_fields(grounds: Sequence[GroundState], points: Mesh) -> tuple[Tensor, Tensor]:
    """ε∞ on this mesh, and what its :func:`_uncoupled` response is there."""
    system = grounds[0].system
    chis = {g: UniformSusceptibility(g, points) for g in _distinct(grounds)}
    if system.flips:
        chis[grounds[1]] = chis[grounds[0]].reversed(system.flips)
    nothing = torch.zeros(math.prod(system.shape), dtype=torch.float64)
    densities = [chis[g].density if g in chis else nothing for g in grounds]
    medium = medium_of(replace(system, supercell=GAMMA), [*chis.values()], densities)
    dipoles = medium.joined([chi.dipoles for chi in chis.values()])
    uncoupled = 4 * math.pi / volume(system.cell) * medium.chi.products(dipoles)
    tensor = _in_field(medium, dipoles, system, _ON_A_MESH)
    return _symmetrized(system, tensor), _symmetrized(system, uncoupled)


def _distinct(grounds: Sequence[GroundState]) -> Sequence[GroundState]:
    """The ground states that have electrons, and are no image of another."""
    return grounds[:1] if grounds[0].system.flips else [g for g in grounds if g.n_occupied]


def _symmetrized(system: System, tensor: Tensor) -> Tensor:
    tensor = system.symmetry.tensor(tensor)
    return (tensor + system.flips.tensor(tensor)) / 2 if system.flips else tensor


def _image(system: System, tensor: Tensor) -> float:
    """About M/ε∞ in hartree, for a cube of the supercell's volume."""
    return float(_MADELUNG / volume(system.whole.cell) ** (1 / 3) * 3 / tensor.trace())


def _two_estimates(ground: GroundState, dipoles: Tensor) -> Tensor:
    """:func:`_uncoupled` at Γ, (2, 3, 3), from the ``dipoles`` of positions and from velocities."""
    system, energies, n = ground.system, ground.gamma.energies, ground.n_occupied
    # The few lowest transitions would count for far too much.
    gaps = (energies[n:] - energies[:n, None]).clamp(min=_LOWEST)
    by_velocity = _uncoupled(system, gaps, _velocities_at_gamma(ground) / gaps)
    return torch.stack([_uncoupled(system, gaps, dipoles.transpose(0, 1)), by_velocity])


def _uncoupled(system: System, gaps: Tensor, dipoles: Tensor) -> Tensor:
    """ε∞ − 1 without local fields, (3, 3), from transitions (3, occupied, virtual) at one k."""
    scaled = (dipoles / gaps.sqrt()).flatten(1)
    return (
        8 * math.pi * system.occupation / volume(system.cell) * (scaled @ scaled.mH).real.double()
    )


def _velocities_at_gamma(ground: GroundState) -> Tensor:
    """The velocity's matrix elements, (3, occupied, virtual)."""
    assert isinstance(ground.gamma, PlaneWaveStates)
    levels, n = ground.gamma.levels, ground.n_occupied
    virtuals, parts = levels.vectors[:, n:].float(), []
    for occupied in levels.vectors[:, :n].T.split(8 * _BATCH):
        moved = velocities(ground.system, levels.hamiltonian, levels.basis.combine(occupied))
        parts.append(torch.stack([levels.basis.project(images).T @ virtuals for images in moved]))
    return torch.cat(parts, dim=1)


def _in_field(
    medium: Medium, dipoles: Tensor, system: System, tolerance: float = _TOLERANCE
) -> Tensor:
    """The tensor, from the matrix elements of x, y and z."""
    chi, kernel, bare = medium.chi, medium.charge_kernel, medium.chi.products(dipoles)
    # The field is no potential on the grid, but that of the density which it induces is one.
    induced = chi.densities(dipoles)
    local = kernel(induced)
    elements = chi.matrix_elements(local)
    further = medium.solve(kernel, local, elements, tolerance * bare.diag()).densities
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
