"""Step 2: the variational orbitals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.limits import check_orbital_count
from koopnet.engine import revision1
from koopnet.engine.elements import default_n_empty
from koopnet.engine.empty_space import localize_empty
from koopnet.engine.localization import localize_occupied
from koopnet.engine.settings import EngineSettings
from koopnet.engine.states import GroundState
from koopnet.engine.system import System


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The occupied ones come first.

    Attributes:
        rotation: (states, n), in terms of the canonical orbitals.
        values: (n, points), each row of norm 1.
    """

    rotation: Tensor
    values: Tensor

    def __len__(self) -> int:
        return len(self.values)


def variational_orbitals(
    ground: GroundState, settings: EngineSettings, stored: Tensor | None = None
) -> Orbitals:
    """Orbitals that are ``stored``, (basis, n), are kept."""
    if stored is None:
        rotation = _choose(ground, settings)
    else:
        rotation = ground.coefficients.T @ (ground.overlap @ stored)
    values = ground.combined(rotation)
    values /= torch.stack([row.square().sum() for row in values]).sqrt()[:, None]
    return Orbitals(rotation, values)


def count_empty(system: System, virtuals: int, settings: EngineSettings) -> int:
    """How many empty orbitals to make of that many virtuals."""
    if settings.revision == 1:
        usual = revision1.n_empty(system.atoms)
    else:
        usual = default_n_empty(system.atoms, system.charge)
    if (count := settings.n_empty or min(usual, virtuals)) > virtuals:
        raise KoopnetError(f"engine.n_empty={count}, but the basis has {virtuals} virtuals")
    return count


def _choose(ground: GroundState, settings: EngineSettings) -> Tensor:
    system, n, states = ground.system, ground.n_occupied, len(ground.energies)
    n_empty = count_empty(system, states - n, settings)
    check_orbital_count(n + n_empty)
    if settings.orbitals == "kohn_sham":
        return torch.eye(states, n + n_empty, dtype=torch.float64)
    occupied = localize_occupied(system, ground.lowest(n), ground.positions)
    return torch.block_diag(occupied, localize_empty(ground, n_empty, settings))
