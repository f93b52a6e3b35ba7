"""Which combinations of the virtuals become the empty orbitals."""

from dataclasses import replace

import torch
from torch import Tensor

from koopnet.core.units import HARTREE
from koopnet.engine import revision1
from koopnet.engine.elements import trial_basis
from koopnet.engine.ground_state import GroundState
from koopnet.engine.localization import localize
from koopnet.engine.settings import EngineSettings

_EDGE = 1.0 / HARTREE  # virtuals this close to the lowest stay whole: they are the band edge
# In hartree: how far above the last band that is needed the atomic orbitals fade out, and how
# quickly. A low window cuts into the orbitals, which then localize unevenly.
_WINDOW, _WINDOW_OF_REVISION_1 = (0.15, 0.15), (0.0, 0.1)


def localize_empty(
    ground: GroundState, virtuals: Tensor, count: int, settings: EngineSettings
) -> Tensor:
    """``count`` localized combinations (virtuals, count) of ``virtuals`` (virtuals, points)."""
    system, energies = ground.system, ground.energies[ground.n_occupied :]
    height, width = _WINDOW_OF_REVISION_1 if settings.revision == 1 else _WINDOW
    top = energies[min(count, len(energies) - 1)] + height
    projections = _projections(ground, virtuals, count, settings)
    projections *= torch.erfc((energies - top) / width)[:, None]
    # The lowest virtuals stand in wherever the projections are too few.
    identity = torch.eye(len(energies), count, dtype=torch.float64)
    projections = torch.cat([projections, 1e-4 * identity], dim=1)

    edge = min(count, int((energies < energies[0] + _EDGE).sum()))
    rest = torch.linalg.svd(projections[edge:], full_matrices=False).U[:, : count - edge]
    space = torch.block_diag(identity[:edge, :edge], rest)
    return space @ localize(system, space.T.to(virtuals) @ virtuals, space.T @ projections)


def _projections(
    ground: GroundState, virtuals: Tensor, count: int, settings: EngineSettings
) -> Tensor:
    """The overlaps (virtuals, m) with atomic orbitals."""
    system, shells = ground.system, settings.projections
    if settings.revision == 1:
        if shells is None:
            shells = dict(revision1.projections(system.atoms, count))
        atomic = ground.overlap[:, revision1.atomic_functions(ground.solver.mol, shells)]
        return ground.coefficients[:, ground.n_occupied :].T @ atomic
    basis = trial_basis(system.atoms.symbols, system.pseudo, shells)
    members = [symbol for symbol in system.atoms.symbols if basis[symbol]]
    if not members:
        return torch.zeros(len(virtuals), 0, dtype=torch.float64)
    trial = replace(
        system,
        atoms=system.atoms[[bool(basis[symbol]) for symbol in system.atoms.symbols]],
        basis={symbol: basis[symbol] for symbol in members},
        free=0.0,
    )
    size = sum(2 * l + 1 for symbol in members for l, _ in basis[symbol])
    return (virtuals @ trial.evaluate(torch.eye(size)).T).double()
