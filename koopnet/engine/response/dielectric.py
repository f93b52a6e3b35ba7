"""The optical dielectric tensor, with local fields."""

import math

import torch
from torch import Tensor

from koopnet.core.grid import centers_of, reduced, volume
from koopnet.engine.response.direct import DirectSusceptibility
from koopnet.engine.response.dyson import coupled_response, integrals
from koopnet.engine.response.medium import Medium
from koopnet.engine.response.uniform_field import UniformSusceptibility
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import Orbitals

_TOLERANCE = 1e-4  # of the uncoupled response
_BATCH = 16  # orbitals


def dielectric_tensor(ground: GroundState, orbitals: Orbitals, medium: Medium | None) -> Tensor:
    """(3, 3). A cell at Γ uses its own ``medium``, if that has been prepared."""
    system = ground.system
    if system.crystal:
        chi = UniformSusceptibility(ground)
        return system.symmetry.tensor(
            _in_field(Medium(system, chi, chi.density), chi.dipoles, system)
        )
    medium = medium or Medium(system, DirectSusceptibility(ground), orbitals.density)
    return _in_field(medium, _dipoles(ground, orbitals).to(medium.device), system)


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
