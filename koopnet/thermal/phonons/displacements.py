"""Snapshots that stand for a harmonic crystal's whole quantum ensemble.

They follow Zacharias and Giustino, Phys. Rev. Research 2, 013357 (2020). Every mode is displaced
by its own root mean square, and a pair of opposite displacements cancels the odd orders. What is
left of the second order are the products of different modes. Those are made to vanish in the
average over the crystal's symmetry, which is all that a band edge sees of them.
"""

import numpy as np
import torch
from torch import Tensor

from koopnet.engine.system.symmetry import Symmetry
from koopnet.numerics.supercell import Tiling
from koopnet.numerics.units import BOHR, DALTON
from koopnet.thermal.phonons.modes import Phonons, occupations

_ROUNDS = 12


class SpecialDisplacements:
    """The special displacements of the atoms of ``tiling``, in their order there."""

    def __init__(self, phonons: Phonons, tiling: Tiling, seed: int) -> None:
        self.frequencies, self.vectors = phonons.modes(tiling)
        self.seed, atoms = seed, tiling.of(phonons.primitive)
        atoms.set_masses(np.tile(phonons.primitive.get_masses(), len(tiling)))
        self.masses = DALTON * torch.tensor(atoms.get_masses())
        symmetry = Symmetry.of(atoms, isotopes=True)
        self._rotations = symmetry.cartesian
        self._origins = symmetry.permutations(torch.tensor(atoms.get_scaled_positions())).argsort(1)

    def __call__(self, kelvin: float, pair: int) -> Tensor:
        """The displacements (atoms, 3) in Å. A pair has the same pattern at all temperatures."""
        widths = ((occupations(self.frequencies, kelvin) + 0.5) / self.frequencies).sqrt()
        weighted = (self.vectors @ (widths * self._pattern(pair))).view(-1, 3)
        return BOHR * weighted / self.masses.sqrt()[:, None]

    def _pattern(self, pair: int) -> Tensor:
        """The amplitudes (modes,) whose :meth:`_moments` are nearest to the identity."""
        noise = np.random.default_rng([self.seed, pair]).normal(size=len(self.vectors))
        pattern = torch.from_numpy(noise) @ self.vectors
        for _ in range(_ROUNDS):
            weights, axes = torch.linalg.eigh(self._moments(pattern))
            kept = weights > 1e-9
            pattern = axes[:, kept] @ (pattern @ axes[:, kept] / weights[kept].sqrt())
            pattern = pattern / self._moments(pattern).diag().sqrt()
            if kept.all():
                break
        return pattern

    def _moments(self, pattern: Tensor) -> Tensor:
        """The products of its amplitudes in the average over all its images, (modes, modes)."""
        moves = (self.vectors @ pattern).view(-1, 3)
        images = (moves[self._origins] @ self._rotations.mT).flatten(1) @ self.vectors
        return images.T @ images / len(images)
