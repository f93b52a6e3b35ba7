"""The response of independent electrons, with no virtual on the grid."""

import math

import torch
from torch import Tensor

from koopnet.engine.states import GroundState
from koopnet.engine.susceptibility import strongest_pairs


class DirectSusceptibility:
    """What :class:`RealSusceptibility` gives, on the CPU and without compression.

    It needs no preparation and little memory, but each potential costs about two cycles of the SCF.
    That suits the three fields of ε∞, and a few labels in a very large cell.
    """

    def __init__(self, ground: GroundState) -> None:
        self.ground, self.n = ground, ground.n_occupied
        self.voxel, self.n_points = ground.system.voxel, math.prod(ground.system.shape)
        self.gaps = (ground.energies[self.n :] - ground.energies[: self.n, None])[:, None].float()
        self.occupied = ground.lowest(self.n)

    def matrix_elements(self, potentials: Tensor) -> Tensor:
        elements = [self.ground.overlaps(self.occupied * v)[:, self.n :] for v in potentials]
        return torch.stack(elements, dim=1)

    def densities(self, elements: Tensor) -> Tensor:
        amplitudes = (elements * (4 / self.voxel / self.gaps)).unbind(1)
        changes = (self.ground.combined(amplitude.T, self.n) for amplitude in amplitudes)
        return torch.stack([change.mul_(self.occupied).sum(0) for change in changes])

    def third_order(self, potentials: Tensor) -> Tensor:
        pairs = strongest_pairs(self.matrix_elements(potentials) / self.gaps)
        energies = []
        for v, electrons, holes in zip(potentials, *pairs, strict=True):
            moved = self.ground.combined(electrons.T, self.n).square_().sum(0)
            energies.append((moved - (holes @ self.occupied).square_().sum(0)) @ v)
        return 4 * torch.stack(energies).double()
