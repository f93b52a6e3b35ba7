"""The optical dielectric tensor of a periodic cell, and the image correction in that medium."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.grid import centers_of, madelung, reduced, shortest_vector, volume
from koopnet.core.response import Response
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.medium import Medium
from koopnet.engine.orbitals import Orbitals
from koopnet.engine.response import coupled_response
from koopnet.engine.states import GroundState
from koopnet.engine.susceptibility import LinearResponse
from koopnet.engine.system import System

_TOLERANCE = 1e-4  # of the uncoupled response
_BATCH = 16  # orbitals
_SMALL_CELL, _POLARIZABLE = 7.0, 2.0  # Å, and ε∞
_MISMATCH = 0.1  # eV in the gap


class ImageCorrection(NamedTuple):
    """The last fields of a :class:`Response`."""

    madelung: float
    eps_inf: float
    dielectric: Tensor | None = None
    screened_madelung: float | None = None


def image_correction(
    system: System, eps_inf: float | None, dielectric: Callable[[], Tensor]
) -> ImageCorrection:
    """For the ε∞ that is given, or else for the cell's own, which ``dielectric`` computes."""
    bare = madelung(system.cell) if system.periodic else 0.0
    if not system.periodic or (eps_inf is not None and bare > 0):
        return ImageCorrection(bare, eps_inf or 1.0)
    tensor = dielectric()
    screened = screened_madelung(system.cell, tensor)
    if eps_inf is None:
        mean, shortest = float(tensor.trace()) / 3, BOHR * shortest_vector(system.cell)
        if mean > _POLARIZABLE and shortest < _SMALL_CELL:
            warn(
                f"a cell of {shortest:.1f} Å is too small for ε∞: {mean:.2f} is too low, and "
                "widens the gap by up to an eV. Set engine.eps_inf, or use a supercell."
            )
        return ImageCorrection(bare, mean, tensor, screened)
    # The images form sheets, whose energy grows with their distance. So does any error in ε∞.
    if (error := HARTREE * abs(bare / eps_inf - screened)) > _MISMATCH:
        values = ", ".join(f"{value:.2f}" for value in torch.linalg.eigvalsh(tensor))
        raise KoopnetError(
            f"the cell is elongated, so its image correction needs its own ε∞ along each axis "
            f"({values}). engine.eps_inf={eps_inf:g} would put the gap {error:.1f} eV off. "
            "Leave that unset, or use a rounder cell."
        )
    return ImageCorrection(bare, eps_inf)


def check_image_correction(response: Response) -> None:
    if (
        response.madelung < 0
        and (response.curvature + response.madelung).min() < -response.madelung / 20
    ):
        raise KoopnetError(
            "the cell is elongated, and an orbital spreads so far along it that the image "
            "correction for a point charge fails. Use a rounder cell."
        )


def dielectric_tensor(ground: GroundState, orbitals: Orbitals, medium: Medium) -> Tensor:
    """(3, 3), with local fields."""
    dipoles = _dipoles(ground, orbitals).to(medium.device)
    return field_response(medium.chi, medium.charge_kernel, dipoles, ground.system)


def field_response(
    chi: LinearResponse, kernel: Callable[[Tensor], Tensor], dipoles: Tensor, system: System
) -> Tensor:
    """The dielectric tensor, from the matrix elements of x, y and z."""

    def integrals(left: Tensor, right: Tensor) -> Tensor:
        return (left @ right.T).cpu().double() * chi.voxel

    bare = torch.einsum("ixa,iya->xy", 4 * dipoles / chi.gaps, dipoles).cpu().double()
    # The field is no potential on the grid, but that of the density which it induces is one.
    induced = chi.densities(dipoles)
    local = kernel(induced)
    elements = chi.matrix_elements(local)
    further = coupled_response(chi, kernel, local, elements, _TOLERANCE * bare.diag())[1]
    response = bare + integrals(further - induced, local)
    return torch.eye(3).double() + 2 * math.pi / volume(system.cell) * (response + response.T)


def screened_madelung(cell: Tensor, dielectric: Tensor) -> float:
    """M in an anisotropic medium, which a change of scale along its axes makes isotropic."""
    values, axes = torch.linalg.eigh(dielectric)
    return madelung(cell @ axes / values.sqrt()) / float(values.prod().sqrt())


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
        elements.append(ground.overlaps(moments)[:, n:].unflatten(0, (-1, 3)))
    return torch.einsum("jw,wxa->jxa", orbitals.rotation[:n, :n].float(), torch.cat(elements))
