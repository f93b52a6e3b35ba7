"""The occupied functions."""

import itertools
import math

import torch
from torch import Tensor

from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.wannier.descent import localize
from koopnet.engine.wannier.search import Manifold, coarse, wannierize

_SEMICORE, _APART = 28.0, 1.0  # eV below the highest level, and from the next band


class ValenceBands:
    """The occupied filling. Bands over ``split_eV`` apart get functions of their own.

    So do a magnet's semicore shells. They would otherwise hybridize with its open d or f shell, in
    one of many ways that are all alike and have no symmetry.
    """

    name, first = "occupied", 0

    def __init__(self, ground: GroundState, split_eV: float | None) -> None:
        self.ground, bands = ground, ground.bands[:, :-1]
        gaps = bands.amin(0)[1:] - bands.amax(0)[:-1]
        deep = (bands.amax(0)[:-1] < bands.max() - _SEMICORE) & (gaps > _APART)
        apart = (gaps > (split_eV or math.inf)) | (deep & ground.system.magnetic)
        cuts = (apart.nonzero()[:, 0] + 1).tolist()
        self.groups = [slice(*ends) for ends in itertools.pairwise([0, *cuts, ground.n_occupied])]

    def descend(self) -> tuple[Tensor, Tensor]:
        """The descent from selected columns of the density matrix."""
        system, positions, blocks = self.ground.system, self.ground.positions, []
        for bands in self.groups:
            columns = coarse(system, self.ground.gamma.values(bands)).flatten(1).double()
            blocks.append(localize(positions[:, bands, bands], columns))
        rotation = torch.block_diag(*blocks)
        return rotation, rotation.T @ positions @ rotation

    def search(self, guess: Tensor | None) -> list[Tensor]:
        system, states, blocks = self.ground.system, self.ground.states, []
        for bands in self.groups:
            parts = [s.energies[bands] for s in states], [s.values(bands) for s in states]
            start = None if guess is None else guess[None, bands, bands].to(torch.cdouble)
            blocks.append(wannierize(Manifold.of(system, *parts), start)[system.supercell.half])
        return [torch.block_diag(*parts) for parts in zip(*blocks, strict=True)]
