"""What the kernels of the Gaussian processes share."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from koopnet.core.tensor_files import digest
from koopnet.data import OrbitalDataset


def matern(distance: Tensor) -> Tensor:
    """Of order 5/2, for a distance in units of its length."""
    r = math.sqrt(5) * distance
    return (1 + r + r**2 / 3) * torch.exp(-r)


def hashed(data: OrbitalDataset, texts: Iterable[str]) -> Tensor:
    """(n,), a hash of one text for each snapshot, which a checkpoint can hold."""
    return data.snapshot.new_tensor([int(digest(text)[:15], 16) for text in texts])[data.snapshot]
