"""The overlaps between neighbouring k-points, which give the centres and spreads of orbitals."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from koopnet.engine.system.system import GAMMA, System
from koopnet.engine.terms.position import spread_wavevectors
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.cores import in_parallel


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The overlaps of m Bloch states at each of N k-points with their neighbours.

    A cell at Γ is a mesh of one point.

    Taken as the Bloch sums of m real functions, the states say where those are, and how wide.

    Attributes:
        supercell: The mesh.
        steps: (b, 3), from each k-point to its neighbours, in units of the mesh.
        weights: (b,) in bohr², of those steps in a finite difference.
        matrices: (b, N, m, m), ⟨u_k|u_k+b⟩.
    """

    supercell: Supercell
    steps: Tensor
    weights: Tensor
    matrices: Tensor

    @classmethod
    def of(cls, system: System, half: Sequence[Tensor]) -> "Overlaps":
        """The overlaps of the states (m, points) in half the zone, with their factor exp(ik·r)."""
        supercell, states = system.supercell, {}
        vectors, steps, weights = _stencil(system.whole.cell)
        for index, values in zip(supercell.half.tolist(), half, strict=True):
            states[int(supercell.opposite[index])], states[index] = values.conj(), values
        size, angles = len(half[0]), vectors @ system.points().T
        matrices = torch.zeros(len(steps), len(supercell), size, size, dtype=torch.cdouble)

        def fill(index: int) -> None:
            matrix, step, angle = matrices[index], steps[index], angles[index]
            phase = torch.exp(-1j * angle).to(torch.cfloat)
            for k, neighbour in enumerate(supercell.index(supercell.cells + step).tolist()):
                if (reverse := supercell.opposite[neighbour]) < k:  # by time reversal
                    matrix[k] = matrix[reverse].T
                else:
                    matrix[k] = ((states[neighbour] * phase) @ states[k].to(phase).mH).T

        in_parallel(fill, range(len(steps)))
        return cls(supercell, steps, weights, matrices)

    @classmethod
    def at_gamma(cls, system: System, positions: Tensor) -> "Overlaps":
        """The overlaps from the orbitals' :func:`position_matrices`."""
        _, steps, weights = _stencil(system.cell)
        matrices = torch.complex(*positions.chunk(2)).conj() / weights.sqrt()[:, None, None]
        return cls(GAMMA, steps, weights, matrices[:, None])

    @cached_property
    def neighbours(self) -> Tensor:
        """The index of k + b, (b, N)."""
        return self.supercell.index(self.supercell.cells + self.steps[:, None])

    def between(self, combinations: Tensor) -> "Overlaps":
        """The overlaps of some combinations (N, m, n) of the states."""
        ahead = self.matrices @ combinations[self.neighbours]
        return replace(self, matrices=combinations.mH @ ahead)

    def moments(self) -> Tensor:
        """Each function's ⟨exp(−ib·r)⟩, (b, m)."""
        return self.matrices.diagonal(dim1=2, dim2=3).mean(1)

    def spreads(self) -> Tensor:
        """The functions' spreads, (m,) in bohr²."""
        return self.weights @ (1 - self.moments().abs().square())

    def centers(self) -> Tensor:
        """The functions' centres (m, 3), in units of the primitive cell's vectors."""
        turns, steps = -self.moments().angle() / (2 * math.pi), self.steps.double()
        # Three steps that span the mesh settle the whole turns, and all of them the rest.
        triples = map(list, itertools.combinations(range(len(steps)), 3))
        basis = min(triples, key=lambda rows: round(abs(float(steps[rows].det()))) or math.inf)
        turns = turns + (steps @ torch.linalg.solve(steps[basis], turns[basis]) - turns).round()
        weighted = steps.T * self.weights
        fractions = torch.linalg.solve(weighted @ steps, weighted @ turns).T
        return fractions * torch.tensor(self.supercell.repeats)

    def separations(self) -> Tensor:
        """The squared distances (N, m, m) in bohr² between functions that are R apart."""
        moves = torch.exp(-2j * math.pi * (self.supercell.k_points @ self.steps.T.double()))
        moments = self.moments() * self.weights.sqrt()[:, None]
        offsets = (moves[..., None] * moments)[..., None] - moments[:, None]
        return offsets.abs().square().sum(1)

    def cores(self, functions: Tensor) -> Tensor:
        """The ``functions`` (N, m, n), each times a broad hill about its own centre.

        At each k-point, that is the mean of what the neighbouring ones expect there.
        """
        ahead = self.matrices @ functions[self.neighbours]
        phases = (functions.conj() * ahead).sum(2).mean(1).sgn()[:, None, None]
        behind = torch.empty_like(ahead)
        behind[torch.arange(len(ahead))[:, None], self.neighbours] = self.matrices.mH @ functions
        shares = self.weights[:, None, None, None] / (2 * self.weights.sum())
        return (shares * (ahead * phases.conj() + behind * phases)).sum(0)

    def smoothness(self) -> float:
        """The least, from −1 to 1, that any combination of the functions lies in their cores.

        It approaches 1 on a fine mesh. A Bloch sum whose sign is against its neighbours' makes it
        negative, and gives the function a tail through the whole supercell.
        """
        identity = torch.eye(self.matrices.shape[-1], dtype=self.matrices.dtype)
        cores = self.cores(identity.expand_as(self.matrices[0]))
        return float(torch.linalg.eigvalsh(cores + cores.mH).min()) / 2


def at_each_k(
    supercell: Supercell, function: Callable[[Tensor], Tensor], matrices: Tensor
) -> Tensor:
    """Apply ``function`` to ``matrices`` (N, ...), with a result that is real in the supercell."""
    half = supercell.half
    results, real = function(matrices[half]), supercell.opposite[half] == half
    results[real] = function(matrices[half[real]].real).to(results)
    return supercell.whole_zone(list(results))


def _stencil(cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    vectors, weights = spread_wavevectors(cell)
    return vectors, (vectors @ cell.T / (2 * math.pi)).round().long(), weights
