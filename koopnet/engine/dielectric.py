"""The optical dielectric tensor of a periodic cell, and the image correction in that medium."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.grid import centers_of, madelung, reduced, shortest_vector, volume
from koopnet.core.progress import timed
from koopnet.core.snapshot import Response
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.ground_state import GroundState
from koopnet.engine.medium import Medium
from koopnet.engine.orbitals import Orbitals
from koopnet.engine.response import coupled_response
from koopnet.engine.screening import Screening

_PAIRS = list(itertools.combinations(range(3), 2))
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


def image_correction(screening: Screening, eps_inf: float | None) -> ImageCorrection:
    """For the ε∞ that is given, or else for the cell's own."""
    system, bare = screening.system, screening.madelung
    if not system.periodic or (eps_inf is not None and bare > 0):
        return ImageCorrection(bare, eps_inf or 1.0)
    with timed(screening.seconds, "dielectric"):
        tensor = dielectric_tensor(screening.ground, screening.orbitals, screening.medium)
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
    chi, kernel, elements = medium.chi, medium.charge_kernel, _dipoles(ground, orbitals)
    sums = [elements[:, i] + elements[:, j] for i, j in _PAIRS]
    elements = torch.cat([elements, torch.stack(sums, dim=1)], dim=1).to(chi.gaps.device)
    bare = (4 * elements.square() / chi.gaps).sum((0, 2)).cpu().double()
    # The field is no potential on the grid, but that of the density which it induces is one.
    induced = chi.densities(elements)
    local = kernel(induced)
    total = bare - (induced * local).sum(1).cpu().double() * chi.voxel
    total += coupled_response(chi, kernel, local, chi.matrix_elements(local), _TOLERANCE * bare)[0]

    response = total[:3].diag()
    for (i, j), both in zip(_PAIRS, total[3:], strict=True):
        response[i, j] = response[j, i] = (both - total[i] - total[j]) / 2
    return torch.eye(3).double() + 4 * math.pi / volume(ground.system.cell) * response


def screened_madelung(cell: Tensor, dielectric: Tensor) -> float:
    """M in an anisotropic medium, which a change of scale along its axes makes isotropic."""
    values, axes = torch.linalg.eigh(dielectric)
    return madelung(cell @ axes / values.sqrt()) / float(values.prod().sqrt())


def _dipoles(ground: GroundState, orbitals: Orbitals) -> Tensor:
    """⟨j|r|a⟩ as (occupied, 3, virtual), between canonical orbitals.

    A localized orbital has its own r, which jumps where the orbital has all but vanished.
    """
    system, n = ground.system, ground.n_occupied
    virtuals = orbitals.canonical[n:]
    lattice = reduced(system.cell)
    fractions = (system.points() @ lattice.inverse()).float()
    elements = []
    for batch in orbitals.values[:n].split(_BATCH):
        centers = centers_of(batch.square().view(-1, *system.shape), system.cell.float())
        offsets = (fractions - (centers @ lattice.inverse().float())[:, None] + 0.5) % 1 - 0.5
        # The jump is spread over a few points, or rounding would decide its side.
        offsets *= ((0.5 - offsets.abs()) * max(system.shape)).clamp_(max=1)
        elements.append((offsets @ lattice.float()).mT.mul(batch[:, None]) @ virtuals.T)
    return torch.einsum("jw,wxa->jxa", orbitals.rotation[:n, :n].float(), torch.cat(elements))
