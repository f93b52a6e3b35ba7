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


def _choose(ground: GroundState, canonical: Tensor, settings: EngineSettings) -> Tensor:
    system = ground.system
    occupied, virtual = canonical[: ground.n_occupied], canonical[ground.n_occupied :]
    if settings.revision == 1:
        usual = revision1.n_empty(system.atoms)
    else:
        usual = default_n_empty(system.atoms, system.charge)
    n_empty = settings.n_empty or min(usual, len(virtual))
    if n_empty > len(virtual):
        raise KoopnetError(f"engine.n_empty={n_empty}, but the basis has {len(virtual)} virtuals")
    check_orbital_count(len(occupied) + n_empty)
    if settings.orbitals == "kohn_sham":
        return torch.eye(len(canonical), len(occupied) + n_empty, dtype=torch.float64)
    return torch.block_diag(
        localize_occupied(system, occupied), localize_empty(ground, virtual, n_empty, settings)
    )
