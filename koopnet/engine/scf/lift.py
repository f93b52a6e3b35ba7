"""A gap for the semiconductors in which the base functional closes it, such as InAs.

KI needs to know which states are occupied, and screening needs a gap between them and the others.
So a potential pushes the two kinds apart, and acts only on the levels near the gap. It chooses the
states and enters the response, but is taken out of their Hamiltonian again.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.scf.checks import SMALLEST_GAP, no_gap
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.symmetry import standard_axes
from koopnet.engine.system.system import System
from koopnet.numerics.products import gram, nearest_unitary
from koopnet.numerics.units import HARTREE

_NARROW = 0.3  # eV. A gap that is below this by some amount is opened to as much above it.
_DEEPEST = 1.0  # eV of inversion, beyond which KI's shifts would not part the bands
TOUCHING = 0.15  # eV of overlap that is still taken for a flaw of the functional
_WINDOW = 2.0 / HARTREE  # the width of the Gaussian within which levels feel the potential
_STEP = 0.1  # bohr⁻¹, from an inverted k-point to where the bands have their usual order
_STRONGEST = 10.0 / HARTREE  # the potential's root mean square

Solver = Callable[[Tensor, Tensor | None], Levels]  # the levels at a k-point, or a step from it


class Lift(NamedTuple):
    """What opens a gap: a ``potential`` on the grid of the SCF and the gap's middle, in hartree."""

    potential: Tensor
    center: float

    def window(self, energies: Tensor) -> Tensor:
        return torch.exp(-(((energies - self.center) / _WINDOW) ** 2))

    def __call__(self, levels: Levels) -> Levels:
        """Changes the ``levels`` in place."""
        window = self.window(levels.energies)
        if len(near := (window > 1e-3).nonzero()[:, 0]):
            rows = levels.basis.combine(levels.vectors[:, near].T)
            matrix = levels.waves.inner(rows, levels.hamiltonian.local(rows, self.potential))
            levels.raise_by(near, window[near, None] * matrix.to(levels.vectors) * window[near])
        return levels


def find_lift(system: System, solved: Sequence[Levels], solve: Solver) -> Lift | None:
    """The lift for a crystal whose gap between the ``solved`` levels is narrow or closed.

    A metal is refused.
    """
    energies = torch.cat([levels.energies for levels in solved])
    fillings, states = zip(*(_parted(system, levels, solve) for levels in solved), strict=True)
    empty = torch.cat(fillings)
    top, bottom = float(energies[~empty].max()), float(energies[empty].min())
    if (gap := HARTREE * (bottom - top)) > _NARROW:
        return None
    # Inverted bands only touch. Those that overlap, as calcium's do, have a Fermi surface.
    if (overlap := _overlap(system, solved, solve)) > TOUCHING:
        raise no_gap(system, f"the DFT gap vanishes (the bands overlap by {overlap:.2f} eV)")
    refusal = no_gap(system, f"the DFT gap vanishes ({gap:.3f} eV), and cannot be opened")
    if gap < -_DEEPEST:
        raise refusal

    center, wanted = (top + bottom) / 2, 2 * _NARROW / HARTREE + top - bottom
    # Each state in the way pushes with its own density, the harder the further it has to go.
    signs = 2 * empty.double() - 1
    pushes = (wanted / 2 - signs * (energies - center)).clamp(min=0)
    chosen, shape = pushes > 0, solved[0].hamiltonian.shape
    parts = chosen.split([len(levels.energies) for levels in solved])
    pushing = zip(solved, states, parts, strict=True)
    densities = torch.cat([_densities(at, own[:, part]) for at, own, part in pushing if part.any()])
    shares = pushes / torch.where(empty, pushes[empty].sum(), -pushes[~empty].sum())
    potential = system.symmetry.scalar((shares[chosen] @ densities).view(shape))
    unit = Lift(potential * math.prod(shape), center)

    shifts = unit.window(energies[chosen]) ** 2 * (densities @ unit.potential.flatten())
    energies, empty = energies[chosen], empty[chosen]
    lacking = wanted - (energies[empty, None] - energies[~empty])
    gains = shifts[empty, None] - shifts[~empty]
    strength = float((lacking / gains.clamp(min=1e-12)).max())
    if strength * unit.potential.square().mean().sqrt().clamp(min=1e-3) > _STRONGEST:
        if gap > SMALLEST_GAP:  # narrow, but it will do
            return None
        raise refusal
    return Lift(strength * unit.potential, center)


def _overlap(system: System, solved: Sequence[Levels], solve: Solver) -> float:
    """The overlap in eV of the bands in their order by energy, with some points of the path."""
    path, n = BandPath.of(system.atoms), system.n_occupied
    ends = [(path.points[first], path.points[last]) for first, last in path.segments]
    more = (solve(torch.lerp(*pair, x), None) for pair in ends for x in (0.25, 0.5, 0.75))
    edges = torch.stack([levels.energies[n - 1 : n + 1] for levels in chain(solved, more)])
    return HARTREE * float(edges[:, 0].max() - edges[:, 1].min())


def _parted(system: System, levels: Levels, solve: Solver) -> tuple[Tensor, Tensor]:
    """Which levels (states,) are empty, and the states (basis, states) that stand for them.

    Where the bands come close, the occupied states are those that are most like the occupied ones
    around that k-point. In InAs that leaves out an s state which lies below three p states. In a
    polar crystal, the s state mixes with one of those, and the two are turned apart again.
    """
    n, energies, states = system.n_occupied, HARTREE * levels.energies, levels.vectors
    if energies[n] - energies[n - 1] > _DEEPEST:
        return torch.arange(len(energies)) >= n, states
    steps, rows = _STEP * standard_axes(system.atoms), levels.lowest()
    around = (solve(levels.waves.k, step).lowest(n) for step in torch.cat([steps, -steps]))
    overlaps = torch.cat([rows.conj() @ other.T for other in around], dim=1)
    empty = overlaps.norm(dim=1).argsort(descending=True).argsort() >= n

    near = (energies > energies[n - 1] - _DEEPEST) & (energies < energies[n] + _DEEPEST)
    likeness = gram(overlaps[near])
    likeness = (likeness if states.is_complex() else likeness.real).to(states)
    unlike = torch.linalg.eigh(likeness).eigenvectors[:, : int(empty[near].sum())]
    projector, states = unlike @ unlike.mH, states.clone()
    turn = nearest_unitary(projector.where(empty[near], torch.eye(len(projector)) - projector))
    states[:, near] = states[:, near] @ turn
    return empty, states


def _densities(levels: Levels, states: Tensor) -> Tensor:
    """The states' densities (m, points), each of which adds up to 1."""
    rows = levels.basis.combine(states.T)
    return levels.waves.to_grid(rows, levels.hamiltonian.shape).abs().square().double()
