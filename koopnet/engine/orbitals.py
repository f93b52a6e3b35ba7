"""Step 2: the variational orbitals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.limits import check_orbital_count
from koopnet.engine.empty_space import (
    count_empty,
    localize_empty,
)
from koopnet.engine.localization import localize_occupied
from koopnet.engine.repair import Repair
from koopnet.engine.settings import EngineSettings
from koopnet.engine.soundness import Fault
from koopnet.engine.states import GroundState


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The occupied ones come first.

    Attributes:
        rotation: (states, n), in terms of the canonical orbitals.
        values: (n, points), each row of norm 1.
        faults: What is wrong with their localization, and could not be repaired.
    """

    rotation: Tensor
    values: Tensor
    faults: tuple[Fault, ...]

    def __len__(self) -> int:
        return len(self.values)


def variational_orbitals(
    ground: GroundState, settings: EngineSettings, stored: Tensor | None = None
) -> Orbitals:
    """Orbitals that are ``stored``, (basis, n), are kept."""
    if stored is None:
        rotation, faults = _choose(ground, settings)
    else:
        rotation, faults = ground.coefficients.T @ (ground.overlap @ stored), ()
    values = ground.combined(rotation)
    values /= torch.stack([row.square().sum() for row in values]).sqrt()[:, None]
    return Orbitals(rotation, values, faults)


def _choose(ground: GroundState, settings: EngineSettings) -> tuple[Tensor, tuple[Fault, ...]]:
    system, n, states = ground.system, ground.n_occupied, len(ground.energies)
    n_empty = count_empty(system, states - n, settings)
    check_orbital_count(n + n_empty)
    if settings.orbitals == "kohn_sham":
        return torch.eye(states, n + n_empty, dtype=torch.float64), ()
    occupied = localize_occupied(system, ground.lowest(n), ground.positions)
    empty, positions = localize_empty(ground, n_empty, settings)
    if not system.periodic or settings.revision == 1:
        return torch.block_diag(occupied, empty), ()

    repair = Repair(ground, settings)
    occupied, faults = repair.occupied(occupied, occupied.T @ ground.positions @ occupied)
    empty, more = repair.empty(empty, positions)
    return torch.block_diag(occupied, empty), (*faults, *more)
