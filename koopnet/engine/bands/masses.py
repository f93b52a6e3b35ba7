"""Effective masses at a band edge, from finite differences of the KI levels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.bands.interpolation import Dispersion
from koopnet.engine.system.symmetry import standard_axes

_STEP = 0.03  # Å⁻¹
_PARABOLIC = 0.004  # eV; a band that rises by over twice this gets a shorter step
DEGENERATE = 0.005  # eV
_FLAT = 20.0  # electron masses, beyond which the differences are noise
_ALIGNED = 0.03  # of the curvature: a tensor with less off its diagonal keeps the cell's axes
_PAIRS = (0, 1), (0, 2), (1, 2)
_LINES = (1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1)


class Mass(NamedTuple):
    """One band's effective mass along one direction.

    Attributes:
        edge: ``vbm`` or ``cbm``.
        band: From 1, counting away from the gap. A Kramers pair counts as one band.
        direction: A Cartesian unit vector, in the axes of the conventional cell.
        mass: In electron masses, and positive for holes too. Nothing if the band is flat there,
            or bends the other way.
    """

    edge: str
    band: int
    direction: Sequence[float]
    mass: float | None


def effective_masses(dispersion: Dispersion, k: Tensor, edge: str) -> list[Mass]:
    """A single band has three principal masses. Degenerate ones get theirs along four lines."""

    def heights(step: Tensor | None) -> Tensor:
        """The levels from the edge on. The mean of a pair has no term that is linear in k."""
        levels = dispersion.levels(k, step).view(-1, dispersion.spins).mean(1)
        n = dispersion.ground.n_occupied
        return -levels[:n].flip(0) if edge == "vbm" else levels[n:]

    def curvatures(step: Tensor) -> Tensor:
        steps = [step] if (2 * k % 1 == 0).all() else [step, -step]  # by time reversal
        rise = torch.stack(list(map(heights, steps))).mean(0) - center
        return 2 * rise[:count] / HARTREE / step.square().sum()

    def inverse_masses(line: Tensor) -> Tensor:
        """A heavy band needs a long step to rise above the noise, and a light one a short step."""
        found = curvatures(step := _STEP * BOHR * line @ frame / line.norm())
        steepness = HARTREE * found * step.square().sum() / 2 / _PARABOLIC
        if (light := steepness > 2).any():
            found[light] = curvatures(step / steepness.max().sqrt())[light]
        return found

    def mass(band: int, line: Tensor, inverse: Tensor) -> Mass:
        direction = (line / line.norm() * line[line.abs().argmax()].sign()).double()
        value = round(1 / float(inverse), 4) if inverse > 1 / _FLAT else None
        return Mass(edge, band + 1, (direction.round(decimals=3) + 0.0).tolist(), value)

    center, frame = heights(None), standard_axes(dispersion.system.atoms)
    if (count := int((center < center[0] + DEGENERATE).sum())) > 1:
        along = [(line, inverse_masses(line)) for line in torch.tensor(_LINES).double()]
        return [mass(band, line, inverse[band]) for band in range(count) for line, inverse in along]

    axes = torch.eye(3, dtype=torch.float64)
    tensor = torch.stack([inverse_masses(axis)[0] for axis in axes]).diag()
    for i, j in _PAIRS:
        diagonal = inverse_masses(axes[i] + axes[j])[0]
        tensor[i, j] = tensor[j, i] = diagonal - (tensor[i, i] + tensor[j, j]) / 2
    inverses = tensor.diag()
    if tensor.triu(1).abs().max() > _ALIGNED * inverses.abs().max():
        inverses, axes = torch.linalg.eigh(tensor)
    return [mass(0, axis, inverse) for axis, inverse in zip(axes.T, inverses, strict=True)]
