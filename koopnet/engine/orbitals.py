"""Step 2: the variational orbitals."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.grid import shortest_vector
from koopnet.core.limits import check_orbital_count
from koopnet.core.supercell import Supercell
from koopnet.core.units import BOHR
from koopnet.engine.empty_space import (
    Virtuals,
    Window,
    atomic_overlaps,
    count_empty,
    disentangle,
    localize_empty,
)
from koopnet.engine.localization import localize_occupied, position_matrices
from koopnet.engine.overlaps import Overlaps
from koopnet.engine.settings import EngineSettings
from koopnet.engine.soundness import ROUGH, Fault, Soundness
from koopnet.engine.states import GroundState
from koopnet.engine.symmetry import Symmetry
from koopnet.engine.wannierization import Manifold, wannierize

_GAMMA = Supercell()
_SYMPREC = 1e-3  # Å
_ROOMY = 7.0 / BOHR  # in a narrower cell, even the best orbitals are rough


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

    repair = _Repair(ground, settings, Symmetry.of(system.atoms, _SYMPREC))
    occupied, faults = repair.checked(
        "occupied", occupied, occupied.T @ ground.positions @ occupied
    )
    empty, more = repair.checked("empty", empty, positions)
    return torch.block_diag(occupied, empty), (*faults, *more)


@dataclass(frozen=True)
class _Repair:
    """A cell at Γ gets a crystal's full search only if its first orbitals need it."""

    ground: GroundState
    settings: EngineSettings
    symmetry: Symmetry

    def checked(
        self, filling: str, rotation: Tensor, positions: Tensor
    ) -> tuple[Tensor, Iterable[Fault]]:
        """The ``rotation`` of the states of that filling or a better one, and its faults."""
        ground, system, n = self.ground, self.ground.system, self.ground.n_occupied
        soundness = Soundness.of(Overlaps.at_gamma(system, positions), self.symmetry)
        repeats, roomy = len(self.symmetry.shifts) > 1, shortest_vector(system.cell) > _ROOMY
        if (soundness.smoothness < ROUGH and (repeats or roomy)) or (
            repeats and not soundness.even
        ):
            occupied = filling == "occupied"
            rotation = self._occupied(rotation) if occupied else self._empty(rotation.shape[1])
            positions = position_matrices(system, ground.combined(rotation, 0 if occupied else n))
            soundness = Soundness.of(Overlaps.at_gamma(system, positions), self.symmetry)
        return rotation, soundness.faults(filling, system.atoms)

    def _occupied(self, rotation: Tensor) -> Tensor:
        ground, n = self.ground, self.ground.n_occupied
        states = [ground.energies[:n]], [ground.lowest(n)]
        manifold = Manifold.of(ground.system, _GAMMA, self.symmetry, *states)
        return wannierize(manifold, rotation[None].to(torch.cdouble))[0].real

    def _empty(self, count: int) -> Tensor:
        ground, n = self.ground, self.ground.n_occupied
        window = Window.of(energies := ground.energies[n:], count, self.settings)
        values = ground.combined(torch.eye(max(count, int((energies < window.faded).sum()))), n)
        virtuals = Virtuals(energies, values, atomic_overlaps(ground, self.settings))
        return disentangle(ground.system, _GAMMA, self.symmetry, [virtuals], window, count)[0].real
