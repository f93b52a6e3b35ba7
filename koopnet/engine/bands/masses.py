"""Effective masses at a band edge, from finite differences of the KI levels."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from koopnet.engine.bands.interpolation import Dispersion
from koopnet.engine.bands.near_edge import NearEdge
from koopnet.engine.koopmans.exchange import smoothed
from koopnet.engine.system.symmetry import Symmetry, standard_axes
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.cores import in_parallel

_STEP = 0.03  # Å⁻¹
_PARABOLIC = 0.004  # eV; a band that rises by over twice this gets a shorter step
DEGENERATE = 0.005  # eV
_FLAT = 20.0  # electron masses, beyond which the differences are noise
_ALIGNED = 0.03  # of the curvature: a tensor with less off its diagonal keeps the cell's axes
_PROBE = 1e-3  # a step so short that only the symmetry of its own k-point relates it to another
_PAIRS = (0, 1), (0, 2), (1, 2)
_LINES = (1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1)

_Vector = tuple[float, ...]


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


def effective_masses(
    dispersion: Dispersion, orbitals: Orbitals, top: Tensor, bottom: Tensor
) -> list[Mass]:
    """The masses at the valence band's ``top`` and the conduction band's ``bottom``."""
    smooth, edges = smoothed(orbitals), {tuple(k.tolist()): k for k in (top, bottom)}
    near = {point: NearEdge(dispersion, smooth, k) for point, k in edges.items()}

    @cache  # the two edges of a direct gap ask for the same
    def paired(k: _Vector, step: _Vector) -> Tensor:
        """The mean of a Kramers pair has no term that is linear in k."""
        return near[k](torch.tensor(step, dtype=torch.float64)).view(-1, dispersion.spins).mean(1)

    n, system = dispersion.ground.n_occupied, dispersion.system
    axes = standard_axes(system.atoms), system.symmetry.keeping(system.supercell)
    holes = _at_edge(lambda k, step: -paired(k, step)[:n].flip(0), top, *axes, "vbm")
    return holes + _at_edge(lambda k, step: paired(k, step)[n:], bottom, *axes, "cbm")


def _at_edge(
    levels: Callable[[_Vector, _Vector], Tensor],
    k: Tensor,
    frame: Tensor,
    symmetry: Symmetry,
    edge: str,
) -> list[Mass]:
    """A single band has three principal masses. Degenerate ones get theirs along four lines.

    ``levels`` gives the heights from the edge on, at a step in bohr⁻¹ from a k-point.
    """

    def heights(step: Tensor) -> Tensor:
        return levels(tuple(k.tolist()), tuple(step.tolist()))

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

    def along(lines: Tensor) -> Tensor:
        """The masses (lines, bands). Of the lines that symmetry makes equivalent, one is solved."""
        steps = _PROBE * normalize(lines) @ frame @ symmetry.cell.T
        firsts = symmetry.representatives(k + torch.stack([steps, -steps], dim=1).flatten(0, 1))
        distinct, places = (firsts.view(-1, 2).amin(1) // 2).unique(return_inverse=True)
        return torch.stack(in_parallel(inverse_masses, lines[distinct]))[places]

    def mass(band: int, line: Tensor, inverse: Tensor) -> Mass:
        direction = (line / line.norm() * line[line.abs().argmax()].sign()).double()
        value = round(1 / float(inverse), 4) if inverse > 1 / _FLAT else None
        return Mass(edge, band + 1, (direction.round(decimals=3) + 0.0).tolist(), value)

    center = heights(torch.zeros(3))
    if (count := int((center < center[0] + DEGENERATE).sum())) > 1:
        lines = torch.tensor(_LINES).double()
        pairs = list(zip(lines, along(lines), strict=True))
        return [mass(band, line, inverse[band]) for band in range(count) for line, inverse in pairs]

    axes = torch.eye(3, dtype=torch.float64)
    found = along(torch.stack([*axes, *(axes[i] + axes[j] for i, j in _PAIRS)]))[:, 0]
    tensor = found[:3].diag()
    for (i, j), diagonal in zip(_PAIRS, found[3:], strict=True):
        tensor[i, j] = tensor[j, i] = diagonal - (tensor[i, i] + tensor[j, j]) / 2
    inverses = tensor.diag()
    if tensor.triu(1).abs().max() > _ALIGNED * inverses.abs().max():
        inverses, axes = torch.linalg.eigh(tensor)
    return [mass(0, axis, inverse) for axis, inverse in zip(axes.T, inverses, strict=True)]
