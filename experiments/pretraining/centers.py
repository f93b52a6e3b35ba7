"""Where the orbitals lie, for the designs that look at their neighbours."""

import torch

import koopnet
from koopnet.descriptors import Feature
from koopnet.descriptors.base import Kernel


class Centers(koopnet.Descriptor):
    """In Å."""

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature(axis, "center") for axis in "xyz"]

    def bind(self, total_density: torch.Tensor, cell: torch.Tensor) -> Kernel:
        return lambda batch: batch.centers
