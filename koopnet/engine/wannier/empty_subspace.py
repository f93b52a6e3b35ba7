"""Which combinations of the virtuals become the empty orbitals."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.basis.trial_orbitals import trial_orbitals
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.elements import default_n_empty, valence_shells
from koopnet.engine.terms.position import position_matrices
from koopnet.engine.wannier.checks import ROUGH
from koopnet.engine.wannier.descent import localize
from koopnet.engine.wannier.search import Manifold, wannierize
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel
from koopnet.runtime.errors import KoopnetError

EDGE = 1.0 / HARTREE  # virtuals this close to the lowest stay whole: they are the band edge
_NARROW_EDGE = 0.3 / HARTREE
# The factor by which the spread must fall for the atomic orbitals to be overruled. A smaller gain
# comes from sliding between minima that are much alike, which one mesh does and the next does not.
_GAIN = 1.15
# In hartree, how far above the last band that is needed the atomic orbitals fade out, and how
# quickly. A low window cuts into the orbitals, which then localize unevenly.
_HEIGHT, _WIDTH = 0.15, 0.15
_FADED = 2.0  # widths above the window's top
# In bohr² for each factor e by which the window has faded. With this, relaxing hardly moves the
# empty levels of Si, BN and MgO, which do not need it.
_COST = 30.0


def atomic_overlaps(ground: GroundState, settings: EngineSettings) -> list[Tensor]:
    """The virtuals' overlaps (virtuals, m) at each k-point with the atomic starting orbitals."""
    system, n = ground.system, ground.n_occupied

    def at(index: int) -> Tensor:
        states, k = ground.states[index], system.k_points[index]
        trials = trial_orbitals(system, settings.projections, k)
        return states.overlaps(trials)[:, n:].T.to(states.coefficients)

    return in_parallel(at, range(len(ground.states)))


def empty_counts(ground: GroundState, settings: EngineSettings) -> list[tuple[int, EngineSettings]]:
    """The numbers of empty orbitals to try in turn, each with the settings that go with it.

    A magnet's d or f shell may do alone. But the metal's s band dips into it in MnO, and in a
    molecule that orbital may hold electrons.
    """
    system, usual = ground.system, (_count(ground, settings), settings)
    metals = [symbol for symbol in system.atoms.symbols if "s" not in valence_shells(symbol)]
    if not (system.magnetic and metals) or settings.n_empty or settings.projections:
        return [usual]
    shells = {s: "s" * (s in metals) + valence_shells(s) for s in system.atoms.symbols}
    wider = _count(ground, settings, len(metals)), replace(settings, projections=shells)
    return [usual, wider] if system.periodic else [wider]


def _count(ground: GroundState, settings: EngineSettings, more: int = 0) -> int:
    """The spin with fewer electrons gets as many more, so that both have as many orbitals."""
    system, states = ground.system, min(len(s.energies) for s in ground.states)
    virtuals = states - ground.n_occupied
    usual = default_n_empty(system.atoms, system.charge - system.surplus + 2 * more)
    given = settings.n_empty and settings.n_empty + max(0, -system.surplus)
    if (count := given or min(usual, virtuals)) > virtuals:
        raise KoopnetError(
            f"engine.n_empty={settings.n_empty}, but the basis has {virtuals} virtuals"
        )
    return count


class Window(NamedTuple):
    """An energy window in hartree.

    Virtuals below ``edge`` stay whole, and the others fade out around ``top``.
    """

    edge: float
    top: float
    width: float

    @property
    def faded(self) -> float:
        """The energy from which on virtuals have no part in the orbitals."""
        return self.top + _FADED * self.width

    def subspace(self, energies: Tensor, overlaps: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The combinations (virtuals, count) that are most like the atomic orbitals.

        ``overlaps`` (virtuals, m) are with those. The combinations' own come second.
        """
        # The lowest virtuals stand in wherever the projections are too few.
        identity = torch.eye(len(energies), count, dtype=overlaps.dtype)
        weights = torch.erfc((energies - self.top) / self.width)[:, None]
        projections = torch.cat([weights * overlaps, 1e-4 * identity], dim=1)
        edge = min(count, int((energies < self.edge).sum()))
        rest = torch.linalg.svd(projections[edge:], full_matrices=False).U[:, : count - edge]
        space = torch.block_diag(identity[:edge, :edge], rest)
        return space, space.mH @ projections


class EmptySubspace:
    """The empty filling: ``count`` functions in each cell, made of the virtuals."""

    name = "empty"

    def __init__(self, ground: GroundState, count: int, settings: EngineSettings) -> None:
        self.ground, self.count, self.first = ground, count, ground.n_occupied
        self.energies = [states.energies[self.first :] for states in ground.states]
        self.atomic = atomic_overlaps(ground, settings)
        mesh = ground.system.supercell
        paired = (mesh.opposite[mesh.half] != mesh.half).nonzero()[:, 0]
        levels = torch.cat([*self.energies, *(self.energies[k] for k in paired)]).sort().values
        last = float(levels[min(count * len(mesh), len(levels) - 1)])
        self.window = Window(float(levels[0]) + EDGE, last + _HEIGHT, _WIDTH)

    def descend(self) -> tuple[Tensor, Tensor]:
        """The descent within the space that the atomic orbitals choose."""
        space, projections = self.window.subspace(self.energies[0], self.atomic[0], self.count)
        values = self.ground.gamma.combined(space, self.first)
        rotation = localize(positions := position_matrices(self.ground.system, values), projections)
        return space @ rotation, rotation.T @ positions @ rotation

    def search(self, guess: Tensor | None) -> list[Tensor]:
        """The search for the functions, which has its own starts and so needs no ``guess``.

        The atomic orbitals choose a space at each k-point alone, and where their choice jumps, no
        function in it is localized. Then the spread chooses, and states pay for having faded.
        """
        states, edge = self._states(), self.window.edge

        def better(functions: Tensor, rival: Tensor) -> Tensor:
            before, after = manifold.soundness(functions), manifold.soundness(rival)
            mends = before.smoothness < ROUGH < after.smoothness
            gains = manifold.spread(functions) > _GAIN * manifold.spread(rival)
            return rival if mends or gains else functions

        manifold = self._frozen_below(edge, states)
        confined, basis = manifold.confined(self._atomic_choice(manifold))
        functions = basis @ wannierize(confined)
        functions = better(functions, wannierize(manifold, functions))
        # Another kind of band may dip below the edge, as a d band does in CsI.
        narrow = edge - EDGE + _NARROW_EDGE
        dips = (states.energies[manifold.frozen] > narrow).any()
        if dips and not manifold.soundness(functions).sound:
            functions = better(functions, wannierize(self._frozen_below(narrow, states), functions))
        pairs = zip(functions[self.ground.system.supercell.half], self.energies, strict=True)
        return [_fitted(matrix, len(energies)) for matrix, energies in pairs]

    def _states(self) -> Manifold:
        """The states that the window leaves, with what it costs to use them."""
        window, first = self.window, self.first
        size = max(self.count, *(int((e < window.faded).sum()) for e in self.energies))
        levels = [_fitted(energies, size, window.faded) for energies in self.energies]
        values = [_fitted(s.values(slice(first, first + size)), size) for s in self.ground.states]
        states = Manifold.of(self.ground.system, levels, values)
        fading = torch.erfc((states.energies - window.top) / window.width) / 2
        # A degenerate level must be in or out as a whole, or the symmetry would break.
        costs = (-_COST * fading.log()).where(states.energies < window.faded, 1e5)
        return replace(states, count=self.count, costs=costs)

    def _frozen_below(self, edge: float, states: Manifold) -> Manifold:
        lowest = torch.arange(states.energies.shape[1]) < self.count
        return replace(states, frozen=(states.energies < edge) & lowest)

    def _atomic_choice(self, states: Manifold) -> Tensor:
        """The space (N, m, count) that is most like the atomic orbitals."""
        pairs, size = zip(self.energies, self.atomic, strict=True), states.energies.shape[1]
        spaces = [_fitted(self.window.subspace(*pair, self.count)[0], size) for pair in pairs]
        space = self.ground.system.supercell.whole_zone(spaces)
        return states.nearest(space * (states.energies < self.window.faded)[..., None])


def _fitted(rows: Tensor, length: int, value: float = 0) -> Tensor:
    """Cut or padded, since the k-points differ in their numbers of states."""
    if len(rows) >= length:
        return rows[:length]
    return torch.cat([rows, rows.new_full((length - len(rows), *rows.shape[1:]), value)])
