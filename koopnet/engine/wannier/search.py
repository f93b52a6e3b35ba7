"""The search for the most localized real functions that some Bloch states can make.

A descent keeps whatever defect its start has: where −k is k, for one, the rotation is real and
cannot change the sign of its determinant. So each start is first refitted from k-point to k-point,
and several starts compete.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.engine.wannier.checks import ROUGH, Soundness
from koopnet.engine.wannier.descent import RESTARTS, best_columns, descend
from koopnet.engine.wannier.sites import crystal_field, shared_sites
from koopnet.engine.wannier.spread import Overlaps, at_each_k
from koopnet.numerics.products import nearest_unitary
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel

_REFITS = 15
_DRAWS = 4  # random starts
_FINALISTS = 2
_MANY = 32  # functions, from which on a search takes minutes
_HOPELESS, _SAME = 1.1, 0.003  # a rough spread over the best one, and their relative difference
_CONVERGED = 1e-5  # bohr² a function
_SYMMETRIC = 0.03  # of the spread, which functions may pay for having the crystal's symmetry
_ONE_SITE = 0.25  # Å between centres; hybrids of one atom are twice as far apart
_DEGENERATE = 0.03 / HARTREE


@dataclass(frozen=True, eq=False)
class Manifold:
    """The m states at each of N k-points, of which ``count`` functions are to be made.

    Functions are given as combinations (N, m, count) of the states.

    Attributes:
        overlaps: Between the states.
        symmetry: The cell's.
        energies: (N, m) in hartree.
        samples: (N, m, n1, n2, n3), their values on a coarse grid in the cell.
        count: How many functions each cell gets.
        frozen: (N, m), true for the states that the functions must hold whole.
        costs: (N, m) in bohr², what each state adds to the spread of a function that is made of it.
    """

    overlaps: Overlaps
    symmetry: Symmetry
    energies: Tensor
    samples: Tensor
    count: int
    frozen: Tensor
    costs: Tensor

    @classmethod
    def of(cls, system: System, energies: Sequence[Tensor], values: Sequence[Tensor]) -> "Manifold":
        """The :meth:`whole` one, from (m,) and (m, points) at each k-point in half the zone."""
        whole_zone = system.supercell.whole_zone
        samples = whole_zone([coarse(system, v) for v in values])
        levels = whole_zone(energies).real
        return cls.whole(Overlaps.of(system, values), system.symmetry, levels, samples)

    @classmethod
    def whole(
        cls, overlaps: Overlaps, symmetry: Symmetry, levels: Tensor, samples: Tensor
    ) -> "Manifold":
        """The manifold with one function for each state."""
        frozen, costs = torch.ones_like(levels, dtype=torch.bool), torch.zeros_like(levels)
        return cls(overlaps, symmetry, levels, samples, levels.shape[1], frozen, costs)

    def confined(self, space: Tensor) -> tuple["Manifold", Tensor]:
        """The manifold within a ``space`` (N, m, count), and its states in terms of these."""
        hamiltonian = (space.mH * self.energies[:, None]) @ space
        basis = space @ at_each_k(self.overlaps.supercell, _eigenvectors, hamiltonian)
        levels = (basis.abs().square() * self.energies[..., None]).sum(1)
        flat = basis.mT.to(self.samples) @ self.samples.flatten(2)
        samples = flat.unflatten(2, self.samples.shape[2:])
        return self.whole(self.overlaps.between(basis), self.symmetry, levels, samples), basis

    def soundness(self, functions: Tensor) -> Soundness:
        return Soundness.of(self.overlaps.between(functions), self.symmetry)

    def spread(self, functions: Tensor) -> Tensor:
        """The spread in bohr² of all functions together, with their costs."""
        weights = torch.view_as_real(functions).square().sum((2, 3))
        spreads = self.overlaps.between(functions).spreads()
        return spreads.sum() + (self.costs * weights).sum(1).mean()

    def nearest(self, trials: Tensor) -> Tensor:
        """The functions that are most like the ``trials`` (N, m, count)."""
        space = self._space(trials)
        return space @ at_each_k(self.overlaps.supercell, nearest_unitary, space.mH @ trials)

    def refitted(self, functions: Tensor) -> Tensor:
        """The functions with their tails cut off, again and again. That can turn a sign."""
        damping = 1 / (1 + self.costs / self.overlaps.weights.sum())[..., None]
        for _ in range(_REFITS):
            # Without some inertia, two neighbours can swap their signs for ever.
            functions = self.nearest(damping * (self.overlaps.cores(functions) + 0.2 * functions))
        return functions

    def descended(self, functions: Tensor, rounds: int = RESTARTS) -> Tensor:
        """Moved towards the nearest minimum of :meth:`spread`."""
        for _ in range(rounds):
            functions, gain = self._descend(functions)
            if gain < _CONVERGED * self.count:
                break
        return functions

    def selected_columns(self, seed: int | None = None) -> Tensor:
        """A start, from points that tell the states apart at every k. A ``seed`` draws others."""
        fading = torch.exp(-self.costs / self.overlaps.weights.sum())[..., None]
        columns = self.samples.flatten(2).conj() * fading.float()
        # A point at which a frozen state vanishes cannot stand for it.
        rest, chosen = columns * (1 + 30 * self.frozen[..., None]), list[int]()
        generator = torch.Generator().manual_seed(seed or 0)
        grid = Supercell(tuple(self.samples.shape[2:]))
        shifts = (self.symmetry.shifts * torch.tensor(grid.repeats)).round().long()
        while len(chosen) < self.count:
            scores = torch.view_as_real(rest).square().sum((1, 3)).clamp(min=1e-30).log().mean(0)
            if seed is not None:
                scores += 0.5 * torch.randn(len(scores), generator=generator)
            # In a cell that repeats a smaller one, each repeat gets the same point.
            for point in grid.index(grid.cells[scores.argmax()] + shifts).tolist():
                direction = torch.nn.functional.normalize(rest[:, :, point, None], dim=1)
                rest.baddbmm_(direction, direction.mH @ rest, alpha=-1)
                chosen.append(point)
        return self.nearest(columns[:, :, chosen[: self.count]].to(torch.cdouble))

    def _space(self, trials: Tensor) -> Tensor:
        """A basis (N, m, count): the frozen states, and then what spans the rest of ``trials``."""
        if self.frozen.all():
            return torch.eye(self.count, dtype=trials.dtype).expand_as(trials)
        rest = trials * ~self.frozen[..., None] / trials.norm(dim=(1, 2), keepdim=True)
        weights = rest @ rest.mH + torch.diag_embed(2 * self.frozen - 1e-12 * self.costs)
        vectors = at_each_k(self.overlaps.supercell, _eigenvectors, weights)
        return vectors[..., -self.count :].flip(2)

    def _descend(self, functions: Tensor) -> tuple[Tensor, float]:
        to_k, start = self.overlaps.supercell.to_k, self.spread(functions)
        separations = self.overlaps.between(functions).separations()
        if self.frozen.all():
            turn, gain = descend(lambda u: self.spread(functions @ u) - start, separations, to_k)
            return functions @ turn, gain

        space = self._space(functions)
        free = torch.arange(self.count) >= self.frozen.sum(1, keepdim=True)
        softness = ~self.frozen * (self.overlaps.weights.sum() + self.costs).rsqrt()
        scale, gauge = softness[..., None] * free[:, None], space.mH @ functions
        admixture = torch.zeros(space.shape, dtype=torch.float64, requires_grad=True)

        def moved(turn: Tensor) -> Tensor:
            tilted = space + scale * to_k(admixture)
            factor = torch.linalg.cholesky(tilted.mH @ tilted, upper=True)
            return tilted @ torch.linalg.solve_triangular(factor, gauge @ turn, upper=True)

        turn, gain = descend(lambda u: self.spread(moved(u)) - start, separations, to_k, admixture)
        return moved(turn).detach(), gain


def wannierize(manifold: Manifold, guess: Tensor | None = None) -> Tensor:
    """The best functions (N, m, count) that any start leads to. The ``guess`` is tried first."""

    def rough(start: Tensor) -> Tensor:
        return manifold.descended(manifold.refitted(start), 1)

    def finished(functions: Tensor) -> Tensor:
        functions = manifold.descended(functions)
        if manifold.overlaps.between(functions).smoothness() < ROUGH:
            functions = min(functions, manifold.descended(rough(functions)), key=spread)
        return _split_by_energy(manifold, functions)

    def spread(functions: Tensor) -> float:
        return float(manifold.spread(functions))

    def score(functions: Tensor) -> float:
        return spread(functions) * (1 - _SYMMETRIC * manifold.soundness(functions).symmetric)

    best = finished(rough(manifold.selected_columns() if guess is None else guess))
    # With a choice of states, even functions that pass every check may have a far better rival.
    if (manifold.frozen.all() or manifold.count > _MANY) and manifold.soundness(best).sound:
        return best
    seeds: list[int | None] = [*([] if guess is None else [None]), *range(_DRAWS)]
    rivals = in_parallel(lambda seed: rough(manifold.selected_columns(seed)), seeds, "Localizing")
    for rival in sorted(rivals, key=spread)[:_FINALISTS]:
        ratio = spread(rival) / spread(best)
        if ratio < _HOPELESS and abs(ratio - 1) > _SAME:
            best = min(best, finished(rival), key=score)
    return best


def coarse(system: System, values: Tensor) -> Tensor:
    """Every other point of orbitals (m, points), which is enough to choose a start from."""
    return values.unflatten(1, system.shape)[:, ::2, ::2, ::2]


def _split_by_energy(manifold: Manifold, functions: Tensor) -> Tensor:
    """Functions that share a centre, turned into the levels of that site's crystal field.

    The spread hardly changes when an atom's d functions mix, and so leaves their mixture to chance.
    """
    centers = manifold.overlaps.between(functions).centers()
    for site in shared_sites(centers, manifold.symmetry.cell, _ONE_SITE):
        phases = site.phases(manifold.overlaps.supercell.k_points)
        mixed = functions[..., site.members] * phases[:, None]
        hamiltonian = ((mixed.mH * manifold.energies[:, None]) @ mixed).mean(0).real
        parts = crystal_field(hamiltonian, _DEGENERATE)
        split = mixed @ torch.cat([part @ best_columns(part.T) for part in parts], 1).to(mixed)
        if manifold.spread(split) < (1 + _SYMMETRIC) * manifold.spread(mixed):
            functions = functions.index_copy(2, site.members, split)
    return functions


def _eigenvectors(matrices: Tensor) -> Tensor:
    return torch.linalg.eigh(matrices).eigenvectors
