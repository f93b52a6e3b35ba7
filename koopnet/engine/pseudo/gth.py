"""The pseudopotentials of Goedecker, Teter and Hutter: Phys. Rev. B 58, 3641 (1998)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from numpy.typing import NDArray
from pyscf import gto
from pyscf.gto.ft_ao import ft_ao
from scipy.special import erf, eval_genlaguerre, gamma
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.grid import coulomb_kernel

Array = NDArray[np.float64]


class Channel(NamedTuple):
    """The n projectors of one angular momentum: their radius in bohr, and couplings (n, n)."""

    radius: float
    couplings: Array


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """Atomic units.

    Attributes:
        electrons: Those of the neutral atom in its s, p, d and f shells.
        radius: That of the local part.
        weights: Of the even powers in the local part's short range.
        channels: The nonlocal part, by angular momentum.
    """

    electrons: tuple[int, ...]
    radius: float
    weights: tuple[float, ...]
    channels: Mapping[int, Channel]

    @property
    def charge(self) -> int:
        return sum(self.electrons)

    def local(self, r: Array) -> Array:
        x = r / self.radius
        short = np.exp(-(x**2) / 2) * np.polyval(self.weights[::-1] or [0], x**2)
        return short - self.charge * erf(x / math.sqrt(2)) / r

    def local_transform(self, g2: Tensor) -> Tensor:
        """At these G². G = 0 keeps its finite part, as in PySCF."""
        radius, x = self.radius, g2 * self.radius**2 / 2
        short = sum(c * gaussian_moment(0, i, x.numpy()) for i, c in enumerate(self.weights))
        far = torch.where(x > 0, -coulomb_kernel(g2), 2 * math.pi * radius**2) * self.charge
        return torch.exp(-x) * (far + (2 * math.pi) ** 1.5 * radius**3 * torch.as_tensor(short))

    def projectors(self, l: int, r: Array) -> tuple[Array, Array]:
        """The radial functions (n, r), and their couplings (n, n)."""
        radius, couplings = self.channels.get(l, Channel(1.0, np.zeros((0, 0))))
        powers, x = l + 2 * np.arange(len(couplings)), r / radius
        norms = np.sqrt(2 / gamma(powers + 1.5) / radius**3)
        return norms[:, None] * x ** powers[:, None] * np.exp(-(x**2) / 2), couplings

    def projector_transforms(self, vectors: Array) -> tuple[Tensor, Array]:
        """All p projectors at the wavevectors (waves, 3), as (p, waves), and their couplings."""
        rows = [np.zeros((0, len(vectors)), complex)]
        blocks: list[Any] = [np.zeros((0, 0))]
        for l, (radius, couplings) in sorted(self.channels.items()):
            first = ft_ao(gto.M(atom="He", basis=[[l, [0.5 / radius**2, 1]]]), vectors).T
            x = (vectors**2).sum(1) * radius**2 / 2
            for i in range(len(couplings)):
                norm = math.sqrt(gamma(l + 1.5) / gamma(l + 2 * i + 1.5))
                rows.append(first * norm * gaussian_moment(l, i, x))
            blocks.append(np.kron(couplings, np.eye(2 * l + 1)))
        return torch.from_numpy(np.concatenate(rows)), scipy.linalg.block_diag(*blocks)


@cache
def load_pseudo(name: str, symbol: str) -> Pseudopotential:
    try:
        electrons, radius, _, weights, _, *channels = gto.basis.load_pseudo(name, symbol)
    except RuntimeError:
        raise KoopnetError(f"PySCF has no basis and pseudopotential for {symbol}") from None
    filled = {l: Channel(r, np.reshape(h, (n, n))) for l, (r, n, h) in enumerate(channels) if n}
    return Pseudopotential((*electrons, 0, 0, 0)[:4], radius, tuple(weights), filled)


def gaussian_moment(l: int, i: int, x: Array) -> Array:
    """What (r/σ)^2i multiplies the transform of r^l exp(−r²/2σ²) by, at x = G²σ²/2."""
    return 2**i * math.factorial(i) * eval_genlaguerre(i, l + 0.5, x)
