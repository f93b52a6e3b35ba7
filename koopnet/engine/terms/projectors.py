"""The pseudopotentials' projectors on all atoms, one atom after the other."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.pseudo.gth import Array, Channel, stacked_transforms
from koopnet.engine.system.system import System

Channels = Mapping[str, Mapping[int, Channel]]  # of each element, by angular momentum


def projectors_in_waves(system: System, channels: Channels, waves: PlaneWaves) -> Tensor:
    """The nonlocal projectors, (p, waves)."""
    transforms = {s: stacked_transforms(own, waves.vectors.numpy()) for s, own in channels.items()}
    return waves.place(transforms, system.atoms)


def couplings_of(system: System, channels: Channels, angular: Callable[[int], Array]) -> Tensor:
    """The projectors' couplings (p, p).

    ``angular`` gives the operator between the real harmonics of one l.
    """
    every = (channel for s in system.atoms.symbols for channel in channels[s].values())
    blocks = [np.kron(channel.couplings, angular(channel.l)) for channel in every]
    return torch.tensor(scipy.linalg.block_diag(np.zeros((0, 0)), *blocks))
