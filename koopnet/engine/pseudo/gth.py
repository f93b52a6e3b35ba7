"""The pseudopotentials of Goedecker, Teter and Hutter: Phys. Rev. B 58, 3641 (1998)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pyscf import gto
from scipy.special import comb, erf, eval_genlaguerre, gamma
from torch import Tensor

from koopnet.engine.pseudo.transforms import GaussianTransforms
from koopnet.numerics.grid import coulomb_kernel
from koopnet.runtime.errors import KoopnetError

Array = NDArray[np.float64]


class Channel(NamedTuple):
    """The n projectors of one angular momentum: their radius in bohr, and couplings (n, n)."""

    l: int
    radius: float
    couplings: Array

    def radial(self, r: Array) -> Array:
        """The projectors' radial functions, (n, r)."""
        powers, x = self.l + 2 * np.arange(len(self.couplings)), r / self.radius
        norms = np.sqrt(2 / gamma(powers + 1.5) / self.radius**3)
        return norms[:, None] * x ** powers[:, None] * np.exp(-(x**2) / 2)

    def expectation(self, orbital: Array, r: Array, weights: Array) -> float:
        """The expectation value of a radial function at ``r``, with quadrature ``weights``."""
        projections = self.radial(r) * weights @ orbital
        return float(projections @ self.couplings @ projections)

    def transforms(self, vectors: Array) -> NDArray[np.complex128]:
        """The projectors' transforms (n (2l + 1), waves) at the wavevectors (waves, 3)."""
        l, x = self.l, (vectors**2).sum(1) * self.radius**2 / 2
        first = _gaussian(l, 0.5 / self.radius**2)(vectors)
        norms = np.sqrt(gamma(l + 1.5) / gamma(l + 2 * np.arange(len(self.couplings)) + 1.5))
        return np.concatenate([first * c * gaussian_moment(l, i, x) for i, c in enumerate(norms)])

    def contractions(self) -> list[list[Any]]:
        """The projectors as shells of PySCF.

        Each further r² is a finite difference in the exponent.
        """
        shells: list[list[Any]] = []
        for i in range(len(self.couplings)):
            exponents = 0.5 / self.radius**2 * (1 + 0.005 * np.arange(-i, i + 1, 2))
            weights = (-1) ** np.arange(i + 1) * comb(i, np.arange(i + 1))
            rows = np.column_stack([exponents, weights / gto.gto_norm(self.l, exponents)])
            shells.append([self.l, *rows.tolist()])
        return shells


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """Atomic units.

    Attributes:
        electrons: Those of the neutral atom in its s, p, d and f shells.
        radius: That of the local part.
        weights: Of the even powers in the local part's short range.
        channels: The nonlocal part, by angular momentum.
        spin_orbit: The same for the part that multiplies L·S.
    """

    electrons: tuple[int, ...]
    radius: float
    weights: tuple[float, ...]
    channels: Mapping[int, Channel]
    spin_orbit: Mapping[int, Channel]

    @property
    def charge(self) -> int:
        return sum(self.electrons)

    def local(self, r: Array) -> Array:
        x = r / self.radius
        short = np.exp(-(x**2) / 2) * np.polyval(self.weights[::-1] or [0], x**2)
        return short - self.charge * erf(x / math.sqrt(2)) / r

    def local_transform(self, g2: Tensor) -> Tensor:
        """The local potential's transform at these G². G = 0 keeps its finite part, as in PySCF."""
        radius, x = self.radius, g2 * self.radius**2 / 2
        short = sum(c * gaussian_moment(0, i, x.numpy()) for i, c in enumerate(self.weights))
        far = torch.where(x > 0, -coulomb_kernel(g2), 2 * math.pi * radius**2) * self.charge
        return torch.exp(-x) * (far + (2 * math.pi) ** 1.5 * radius**3 * torch.as_tensor(short))


@cache
def load_pseudo(name: str, symbol: str) -> Pseudopotential:
    try:
        electrons, radius, _, weights, _, *scalar = gto.basis.load_pseudo(name, symbol)
    except RuntimeError:
        raise KoopnetError(f"PySCF has no basis and pseudopotential for {symbol}") from None
    relativistic = gto.basis.load_pseudo(f"{name}-soc-q{sum(electrons)}", symbol)[5:]
    channels, spin_orbit = (
        {l: Channel(l, r, np.array(c)) for l, (r, *_, c) in enumerate(rows) if np.any(c)}
        for rows in (scalar, relativistic)
    )
    shells = (*electrons, 0, 0, 0)[:4]
    return Pseudopotential(shells, radius, tuple(weights), channels, spin_orbit)


def stacked_transforms(channels: Mapping[int, Channel], vectors: Array) -> Tensor:
    """The transforms (p, waves) of all the channels' projectors."""
    rows = [channel.transforms(vectors) for channel in channels.values()]
    return torch.from_numpy(np.concatenate([np.zeros((0, len(vectors)), complex), *rows]))


@cache
def _gaussian(l: int, exponent: float) -> GaussianTransforms:
    return GaussianTransforms([[l, [exponent, 1]]])


def gaussian_moment(l: int, i: int, x: Array) -> Array:
    """What (r/σ)^2i multiplies the transform of r^l exp(−r²/2σ²) by, at x = G²σ²/2."""
    return 2**i * math.factorial(i) * eval_genlaguerre(i, l + 0.5, x)
