"""The Makov-Payne correction for the periodic images of an orbital's charge."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.response import Response
from koopnet.engine.system.system import System
from koopnet.numerics.grid import madelung, screened_madelung
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError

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
    """The image correction for the given ε∞, or else for the one that ``dielectric`` computes."""
    bare = madelung(system.cell) if system.periodic else 0.0
    if not system.periodic or (eps_inf is not None and bare > 0):
        return ImageCorrection(bare, eps_inf or 1.0)
    tensor = dielectric()
    screened = screened_madelung(system.cell, tensor)
    if eps_inf is None:
        return ImageCorrection(bare, float(tensor.trace()) / 3, tensor, screened)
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
    if response.madelung < 0 and response.unscreened.min() < -response.madelung / 20:
        raise KoopnetError(
            "the cell is elongated, and an orbital spreads so far along it that the image "
            "correction for a point charge fails. Use a rounder cell."
        )
