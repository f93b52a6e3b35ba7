"""χ₀ of a crystal in a uniform field, which needs more k-points than its screening does."""

import copy
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.basis.truncated_rows import TruncatedRows
from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.engine.scf.checks import check_gap
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.crystal import supercell_of_width
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.terms.velocity import velocities
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel

_WIDTH = 9.0  # Å, of the mesh for the widest gaps
_ROUGHER = 0.7  # of that width, for a snapshot, whose k-points cost more and are rarely equivalent
_STEPS = 5

Mesh = list[tuple[Tensor, float]]  # k-points with their weights


class DipoleTransitions(NamedTuple):
    """The transitions at one k-point.

    No state is kept on the grid, where those of a mesh take gigabytes.

    Attributes:
        basis: With the waves at that point.
        occupied: (n, waves).
        virtuals: (basis, m).
        gaps: (n, m).
        dipoles: (3, n, m).
    """

    basis: TruncatedRows
    occupied: Tensor
    virtuals: Tensor
    gaps: Tensor
    dipoles: Tensor

    @classmethod
    def at(cls, ground: GroundState, k: Tensor, weight: float) -> "DipoleTransitions":
        """The occupied states, and so the dipoles, carry the root of the k-point's ``weight``."""
        system, n, levels = ground.system, ground.n_occupied, ground.at(k)
        rows, energies = weight**0.5 * levels.lowest(n), levels.energies.float()
        check_gap(system, HARTREE * float(energies[n] - energies[n - 1]))
        gaps = energies[n:] - energies[:n, None]
        found = cls(levels.basis, rows, levels.vectors[:, n:].to(rows), gaps, torch.empty(0))
        moved = velocities(system, levels.hamiltonian, rows)
        return found._replace(dipoles=torch.stack(list(map(found._overlaps, moved))) / gaps)

    def density(self, shape: Sequence[int]) -> Tensor:
        """The density (points,) of one electron in each occupied state."""
        return self.basis.waves.to_grid(self.occupied, shape).abs().square_().sum(0)

    def elements(self, potentials: Tensor, shape: Sequence[int]) -> Tensor:
        """The matrix elements (3, n, m) of ``potentials`` (3, points)."""
        waves = self.basis.waves
        values = waves.batches(waves.to_grid(self.occupied, shape), shape)
        products = (torch.cat([waves.from_grid(v * j, shape) for j in values]) for v in potentials)
        return torch.stack(list(map(self._overlaps, products)))

    def superposed(self, amplitudes: Tensor, shape: Sequence[int]) -> Tensor:
        """The adjoint of :meth:`elements`."""
        waves = self.basis.waves
        values = waves.to_grid(self.occupied, shape)
        changes = (
            waves.to_grid(self.basis.combine(x @ self.virtuals.T), shape) for x in amplitudes
        )
        return torch.stack([change.mul_(values.conj()).real.sum(0) for change in changes])

    def _overlaps(self, rows: Tensor) -> Tensor:
        """⟨a|row⟩ as (rows, m)."""
        return self.basis.project(rows).T.to(self.virtuals) @ self.virtuals.conj()


class UniformSusceptibility(Susceptibility):
    """The response to three periodic potentials that turn like x, y and z.

    Attributes:
        dipoles: The matrix elements of x, y and z themselves.
        density: (points,), the channel's on this mesh.
    """

    batch = 3

    def __init__(self, ground: GroundState, points: Mesh) -> None:
        system = ground.system
        self.symmetry, self.shape, self.voxel = system.symmetry, system.shape, system.voxel
        self.occupation = system.occupation
        self.points = in_parallel(lambda point: DipoleTransitions.at(ground, *point), points, "ε∞")
        total = reduce(torch.add, in_parallel(lambda at: at.density(self.shape), self.points))
        total = self.symmetry.scalar(self.occupation * total.view(self.shape))
        self.density = total.flatten().double() / self.voxel
        self.gaps = torch.cat([at.gaps for at in self.points], 1).repeat_interleave(2, 1)[:, None]
        self.dipoles = _as_elements([at.dipoles for at in self.points])

    def reversed(self, flips: Symmetry) -> "UniformSusceptibility":
        """χ₀ of an antiferromagnet's other spin. Its tensors are yet to be turned likewise."""
        other = copy.copy(self)
        other.symmetry, other.density = flips, flips.scalar(self.density.view(self.shape)).flatten()
        return other

    def _symmetric(self, values: Tensor) -> Tensor:
        return self.symmetry.vector(values.unflatten(1, self.shape)).flatten(1)

    def _project(self, potentials: Tensor) -> Tensor:
        potentials = self._symmetric(potentials)
        return _as_elements(
            in_parallel(lambda at: at.elements(potentials, self.shape), self.points)
        )

    def _superpose(self, amplitudes: Tensor) -> Tensor:
        blocks = torch.view_as_complex(
            amplitudes.transpose(0, 1).contiguous().unflatten(2, (-1, 2))
        )
        parts = blocks.split([at.gaps.shape[1] for at in self.points], dim=2)
        terms = in_parallel(
            lambda k: self.points[k].superposed(parts[k], self.shape), range(len(parts))
        )
        return self._symmetric(reduce(torch.add, terms))


def meshes(grounds: Sequence[GroundState], factor: float = 1.2, scale: float = 1) -> Iterator[Mesh]:
    """The mesh that ε∞ usually needs, and then ever finer ones, or coarser for a ``factor`` < 1.

    ``scale`` multiplies the widths of all.
    """
    system, gap = grounds[0].system, min(ground.gap for ground in grounds)
    symmetry, width = system.symmetry, _WIDTH * (1 + max(gap, 0.5) ** -0.5)
    width *= scale * (1 if system.crystal else _ROUGHER)
    grids = (shifted_mesh(symmetry, width * factor**step) for step in range(_STEPS))
    for _, (points, *_) in groupby(grids, len):
        yield symmetry.irreducible(points)


def shifted_mesh(symmetry: Symmetry, width: float) -> Tensor:
    """K-points (K, 3) that avoid the band edges, whose transitions would count for far too much.

    They lie half a step off Γ. An odd mesh then hits the zone's corner, where the perovskites
    have their gap. That is harmless only if the corner has equivalents that the mesh misses.
    """
    repeats, corner = torch.tensor(supercell_of_width(symmetry, width).repeats), torch.ones(3)
    steps = torch.full((3,), 0.5)
    if (repeats % 2).all() and (corner.double() @ symmetry.rotations % 2).all():
        steps[repeats <= 3] = 0.25
        repeats[repeats > 3] += 1
    return Supercell(tuple(repeats.tolist())).k_points + steps / repeats


def _as_elements(blocks: list[Tensor]) -> Tensor:
    """Real matrix elements (occupied, 3, many), from (3, occupied, virtual) at each k-point."""
    return torch.view_as_real(torch.cat(blocks, dim=2)).flatten(2).transpose(0, 1)
