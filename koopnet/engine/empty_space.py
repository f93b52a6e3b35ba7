"""Which combinations of the virtuals become the empty orbitals."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.units import HARTREE
from koopnet.engine import revision1
from koopnet.engine.elements import trial_basis
from koopnet.engine.localization import localize, position_matrices
from koopnet.engine.settings import EngineSettings
from koopnet.engine.states import GroundState
from koopnet.engine.system import System

_EDGE = 1.0 / HARTREE  # virtuals this close to the lowest stay whole: they are the band edge
# In hartree: how far above the last band that is needed the atomic orbitals fade out, and how
# quickly. A low window cuts into the orbitals, which then localize unevenly.
_WINDOW, _WINDOW_OF_REVISION_1 = (0.15, 0.15), (0.0, 0.1)


def localize_empty(ground: GroundState, count: int, settings: EngineSettings) -> Tensor:
    """``count`` localized combinations of the virtuals, (virtuals, count)."""
    system, n = ground.system, ground.n_occupied
    energies = ground.energies[n:]
    if settings.revision == 1:
        shells = settings.projections
        if shells is None:
            shells = dict(revision1.projections(system.atoms, count))
        atomic = ground.overlap[:, revision1.atomic_functions(ground.solver.mol, shells)]
        overlaps = ground.coefficients[:, n:].T @ atomic
    elif trial := trial_system(system, settings):
        size = sum(2 * l + 1 for symbol in trial.atoms.symbols for l, _ in trial.basis[symbol])
        overlaps = ground.overlaps(trial.evaluate(torch.eye(size)))[:, n:].T.double()
    else:
        overlaps = torch.zeros(len(energies), 0, dtype=torch.float64)
    window = Window.of(energies, count, settings)
    space, projections = window.subspace(energies, overlaps, count)
    return space @ localize(position_matrices(system, ground.combined(space, n)), projections)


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


def trial_system(system: System, settings: EngineSettings) -> System | None:
    """The one whose basis is the atomic orbitals, if there are any."""
    basis = trial_basis(system.atoms.symbols, system.pseudo, settings.projections)
    members = [bool(basis[symbol]) for symbol in system.atoms.symbols]
    if not any(members):
        return None
    used = {symbol: shells for symbol, shells in basis.items() if shells}
    return replace(system, atoms=system.atoms[members], basis=used, free=0.0)
