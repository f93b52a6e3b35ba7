"""Step 2: the variational orbitals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.limits import check_orbital_count
from koopnet.engine import revision1
from koopnet.engine.elements import default_n_empty
from koopnet.engine.empty_space import localize_empty
from koopnet.engine.ground_state import GroundState
from koopnet.engine.localization import localize_occupied
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system import System


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The occupied ones come first.

    Attributes:
        rotation: (states, n), in terms of the canonical orbitals.
        values: (n, points), each row of norm 1.
        canonical: (states, points), all orbitals of the ground state.
    """

    rotation: Tensor
    values: Tensor
    canonical: Tensor

    def __len__(self) -> int:
        return len(self.values)


def variational_orbitals(
    ground: GroundState, settings: EngineSettings, stored: Tensor | None = None
) -> Orbitals:
    """Orbitals that are ``stored``, (basis, n), are kept."""
    canonical = ground.system.evaluate(ground.coefficients.float())
    if stored is None:
        rotation = _choose(ground, canonical, settings)
    else:
        rotation = ground.coefficients.T @ ground.overlap @ stored
    values = rotation.T.float() @ canonical
    values /= values.square().sum(1, keepdim=True).sqrt()
    return Orbitals(rotation, values, canonical)


def count_empty(system: System, virtuals: int, settings: EngineSettings) -> int:
    """How many empty orbitals to make of that many virtuals."""
    if settings.revision == 1:
        usual = revision1.n_empty(system.atoms)
    else:
        usual = default_n_empty(system.atoms, system.charge)
    if (count := settings.n_empty or min(usual, virtuals)) > virtuals:
        raise KoopnetError(f"engine.n_empty={count}, but the basis has {virtuals} virtuals")
    return count


def _choose(ground: GroundState, canonical: Tensor, settings: EngineSettings) -> Tensor:
    system = ground.system
    occupied, virtual = canonical[: ground.n_occupied], canonical[ground.n_occupied :]
    n_empty = count_empty(system, len(virtual), settings)
    check_orbital_count(len(occupied) + n_empty)
    if settings.orbitals == "kohn_sham":
        return torch.eye(len(canonical), len(occupied) + n_empty, dtype=torch.float64)
    return torch.block_diag(
        localize_occupied(system, occupied), localize_empty(ground, virtual, n_empty, settings)
    )
