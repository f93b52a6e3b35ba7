"""A cell at Γ gets a crystal's full search for localized orbitals, if its first ones need it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from koopnet.core.grid import shortest_vector
from koopnet.core.supercell import Supercell
from koopnet.core.units import BOHR
from koopnet.engine.empty_space import Virtuals, Window, atomic_overlaps, disentangle
from koopnet.engine.localization import position_matrices
from koopnet.engine.overlaps import Overlaps
from koopnet.engine.settings import EngineSettings
from koopnet.engine.soundness import ROUGH, Fault, Soundness, is_dilute
from koopnet.engine.states import GroundState
from koopnet.engine.symmetry import Symmetry
from koopnet.engine.wannierization import Manifold, wannierize

_GAMMA = Supercell()
_SYMPREC = 1e-3  # Å
_ROOMY = 7.0 / BOHR  # in a narrower cell, even the best orbitals are rough


class Repair:
    """Each method takes a rotation of the states of one filling, and its orbitals' positions.

    It returns that rotation or a better one, and the faults that remain.
    """

    def __init__(self, ground: GroundState, settings: EngineSettings) -> None:
        self.ground, self.system, self.settings = ground, ground.system, settings
        self.symmetry = Symmetry.of(ground.system.atoms, _SYMPREC)

    def occupied(self, rotation: Tensor, positions: Tensor) -> tuple[Tensor, Iterable[Fault]]:
        ground, n = self.ground, self.ground.n_occupied
        if self._is_needed(soundness := self._soundness(positions)):
            states = [ground.energies[:n]], [ground.lowest(n)]
            manifold = Manifold.of(self.system, _GAMMA, self.symmetry, *states)
            rotation = wannierize(manifold, rotation[None].to(torch.cdouble))[0].real
            soundness = self._soundness(rotation.T @ ground.positions @ rotation)
        return rotation, soundness.faults("occupied", self.system.atoms)

    def empty(self, rotation: Tensor, positions: Tensor) -> tuple[Tensor, Iterable[Fault]]:
        ground, n, count = self.ground, self.ground.n_occupied, rotation.shape[1]
        if self._is_needed(soundness := self._soundness(positions)):
            window = Window.of(energies := ground.energies[n:], count, self.settings)
            size = max(count, int((energies < window.faded).sum()))
            values = ground.combined(torch.eye(size), n)
            virtuals = [Virtuals(energies, values, atomic_overlaps(ground, self.settings))]
            rotation = disentangle(self.system, _GAMMA, self.symmetry, virtuals, window, count)[
                0
            ].real
            soundness = self._soundness(
                position_matrices(self.system, ground.combined(rotation, n))
            )
        return rotation, soundness.faults("empty", self.system.atoms)

    def _soundness(self, positions: Tensor) -> Soundness:
        return Soundness.of(Overlaps.at_gamma(self.system, positions), self.symmetry)

    def _is_needed(self, soundness: Soundness) -> bool:
        if is_dilute(self.system.atoms):
            return False
        if len(self.symmetry.shifts) > 1:  # a perfect crystal's supercell
            return soundness.smoothness < ROUGH or not soundness.even
        return soundness.smoothness < ROUGH and shortest_vector(self.system.cell) > _ROOMY
