"""Which combinations of the virtuals become the empty orbitals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.supercell import Supercell
from koopnet.core.units import HARTREE
from koopnet.engine import revision1
from koopnet.engine.elements import default_n_empty, trial_basis
from koopnet.engine.localization import localize, position_matrices
from koopnet.engine.settings import EngineSettings
from koopnet.engine.soundness import ROUGH
from koopnet.engine.states import GroundState
from koopnet.engine.symmetry import Symmetry
from koopnet.engine.system import System
from koopnet.engine.wannierization import Manifold, wannierize

_EDGE = 1.0 / HARTREE  # virtuals this close to the lowest stay whole: they are the band edge
# In hartree: how far above the last band that is needed the atomic orbitals fade out, and how
# quickly. A low window cuts into the orbitals, which then localize unevenly.
_WINDOW, _WINDOW_OF_REVISION_1 = (0.15, 0.15), (0.0, 0.1)
_NARROW_EDGE = 0.3 / HARTREE
# The factor by which the spread must fall for the atomic orbitals to be overruled. A smaller gain
# comes from sliding between minima that are much alike, which one mesh does and the next does not.
_GAIN = 1.15
_FADED = 2.0  # widths above the window's top
# In bohr² for each factor e by which the window has faded. With this, relaxing hardly moves the
# empty levels of Si, BN and MgO, which do not need it.
_COST = 30.0


class Virtuals(NamedTuple):
    """Those of one k-point.

    Attributes:
        energies: (virtuals,) in hartree.
        values: (virtuals, points), of at least those that the window leaves.
        atomic: (virtuals, m), their overlaps with the atomic orbitals.
    """

    energies: Tensor
    values: Tensor
    atomic: Tensor


def count_empty(system: System, virtuals: int, settings: EngineSettings) -> int:
    """How many empty orbitals to make of that many virtuals."""
    if settings.revision == 1:
        usual = revision1.n_empty(system.atoms)
    else:
        usual = default_n_empty(system.atoms, system.charge)
    if (count := settings.n_empty or min(usual, virtuals)) > virtuals:
        raise KoopnetError(f"engine.n_empty={count}, but the basis has {virtuals} virtuals")
    return count


def localize_empty(
    ground: GroundState, count: int, settings: EngineSettings
) -> tuple[Tensor, Tensor]:
    """``count`` localized combinations (virtuals, count), and their :func:`position_matrices`."""
    energies = ground.energies[ground.n_occupied :]
    window = Window.of(energies, count, settings)
    space, projections = window.subspace(energies, atomic_overlaps(ground, settings), count)
    positions = position_matrices(ground.system, ground.combined(space, ground.n_occupied))
    rotation = localize(positions, projections)
    return space @ rotation, rotation.T @ positions @ rotation


def atomic_overlaps(ground: GroundState, settings: EngineSettings) -> Tensor:
    """(virtuals, m), of the virtuals with the atomic orbitals that the empty ones start from."""
    system, n = ground.system, ground.n_occupied
    if settings.revision == 1:
        shells = settings.projections
        if shells is None:
            count = count_empty(system, len(ground.energies) - n, settings)
            shells = dict(revision1.projections(system.atoms, count))
        atomic = ground.overlap[:, revision1.atomic_functions(ground.solver.mol, shells)]
        return ground.coefficients[:, n:].T @ atomic
    if trial := trial_system(system, settings):
        size = sum(2 * l + 1 for symbol in trial.atoms.symbols for l, _ in trial.basis[symbol])
        return ground.overlaps(trial.evaluate(torch.eye(size)))[:, n:].T.double()
    return torch.zeros(len(ground.energies) - n, 0, dtype=torch.float64)


class Window(NamedTuple):
    """In hartree. Virtuals below ``edge`` stay whole, and the others fade out around ``top``."""

    edge: float
    top: float
    width: float

    @classmethod
    def of(cls, energies: Tensor, count: int, settings: EngineSettings) -> "Window":
        """For ``count`` orbitals from virtuals of these ascending energies."""
        height, width = _WINDOW_OF_REVISION_1 if settings.revision == 1 else _WINDOW
        last = float(energies[min(count, len(energies) - 1)])
        return cls(float(energies[0]) + _EDGE, last + height, width)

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


def disentangle(
    system: System,
    supercell: Supercell,
    symmetry: Symmetry,
    virtuals: Sequence[Virtuals],
    window: Window,
    count: int,
) -> list[Tensor]:
    """The empty functions (virtuals, count) in half the zone.

    The atomic orbitals choose a space at each k-point alone, and where their choice jumps, no
    function in it is localized. Then the spread chooses, and states pay for having faded.
    """
    size = max(count, *(int((v.energies < window.faded).sum()) for v in virtuals))

    def fitted(rows: Tensor, length: int = size, value: float = 0) -> Tensor:
        if len(rows) >= length:
            return rows[:length]
        return torch.cat([rows, rows.new_full((length - len(rows), *rows.shape[1:]), value)])

    levels = [fitted(v.energies, value=window.faded) for v in virtuals]
    states = Manifold.of(system, supercell, symmetry, levels, [fitted(v.values) for v in virtuals])
    fading = torch.erfc((states.energies - window.top) / window.width) / 2
    # A degenerate level must be in or out as a whole, or the symmetry would break.
    costs = (-_COST * fading.log()).where(states.energies < window.faded, 1e5)

    def with_edge(edge: float) -> tuple[Manifold, Tensor]:
        """The states, and the space (N, size, count) that the atomic orbitals choose of them."""
        frozen = (states.energies < edge) & (torch.arange(size) < count)
        manifold = replace(states, count=count, frozen=frozen, costs=costs)
        spaces = (
            window._replace(edge=edge).subspace(v.energies, v.atomic, count) for v in virtuals
        )
        space = supercell.whole_zone([fitted(space) for space, _ in spaces])
        return manifold, manifold.nearest(space * (states.energies < window.faded)[..., None])

    def better(functions: Tensor, rival: Tensor) -> Tensor:
        before, after = manifold.soundness(functions), manifold.soundness(rival)
        mends = before.smoothness < ROUGH < after.smoothness
        gains = manifold.spread(functions) > _GAIN * manifold.spread(rival)
        return rival if mends or gains else functions

    manifold, space = with_edge(window.edge)
    confined, basis = manifold.confined(space)
    functions = basis @ wannierize(confined)
    functions = better(functions, wannierize(manifold, functions))
    # Another kind of band may dip below the edge, as a d band does in CsI.
    narrow = window.edge - _EDGE + _NARROW_EDGE
    if (states.energies[manifold.frozen] > narrow).any() and not manifold.soundness(
        functions
    ).sound:
        functions = better(functions, wannierize(with_edge(narrow)[0], functions))
    pairs = zip(functions[supercell.half], virtuals, strict=True)
    return [fitted(matrix, len(v.energies)) for matrix, v in pairs]


def trial_system(system: System, settings: EngineSettings) -> System | None:
    """The one whose basis is the atomic orbitals, if there are any."""
    basis = trial_basis(system.atoms.symbols, system.pseudo, settings.projections)
    members = [bool(basis[symbol]) for symbol in system.atoms.symbols]
    if not any(members):
        return None
    used = {symbol: shells for symbol, shells in basis.items() if shells}
    return replace(system, atoms=system.atoms[members], basis=used, free=0.0)
