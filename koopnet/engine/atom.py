"""The free, spherical pseudo-atom, from which bases, cutoffs and first guesses are made."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import torch
from numpy.typing import NDArray
from pyscf import gto
from scipy.integrate import cumulative_trapezoid
from scipy.special import erf

from koopnet.core.errors import KoopnetError
from koopnet.engine import lda

Array = NDArray[np.float64]

RADII = np.geomspace(2e-3, 25, 500)  # bohr
WEIGHTS = RADII**3 * math.log(RADII[1] / RADII[0])  # r² dr
_RATIO = 2.4  # between neighbouring exponents
_WALL = 10.0  # bohr, where a soft wall reaches 0.1 hartree and so binds the empty shells


@dataclass(frozen=True, eq=False)
class Shell:
    """An atomic orbital: ``coefficients`` of normalized Gaussians r^l exp(−``exponents`` r²).

    Attributes:
        electrons: In the whole shell.
        energy: In hartree.
        exponent: That of the one Gaussian with the same ⟨r²⟩, in bohr⁻².
    """

    l: int
    electrons: float
    energy: float
    exponent: float
    exponents: Array
    coefficients: Array

    def contraction(self) -> list[Any]:
        """In PySCF's form."""
        return [self.l, *np.column_stack([self.exponents, self.coefficients]).tolist()]

    def transform(self, g: Array) -> Array:
        """The radial function in reciprocal space, normalized with the weight g² dg."""
        l, a = self.l, self.exponents[:, None]
        weights = self.coefficients * gto.gto_norm(l, self.exponents)
        return weights @ (g**l * np.exp(-(g**2) / (4 * a)) / (2 * a) ** (l + 1.5))


@dataclass(frozen=True, eq=False)
class FreeAtom:
    """``shells`` are the occupied ones and the first empty one of each l, ordered by l."""

    pseudo: list[Any]
    shells: list[Shell]
    potential: Array  # all that is local, at ``RADII``

    @property
    def occupied(self) -> list[Shell]:
        return [shell for shell in self.shells if shell.electrons]


@cache
def load_pseudo(name: str, symbol: str) -> list[Any]:
    """In PySCF's form: electrons by l, r_loc, n, [C], n, then (r_l, n, h) for each l."""
    try:
        return list(gto.basis.load_pseudo(name, symbol))
    except RuntimeError:
        raise KoopnetError(f"PySCF has no basis and pseudopotential for {symbol}") from None


def projectors(pseudo: list[Any], l: int, r: Array) -> tuple[Array, Array]:
    """The radial functions (n, r) and their couplings (n, n), of Phys. Rev. B 58, 3641 (1998)."""
    radius, count, couplings = pseudo[5 + l] if l < len(pseudo) - 5 else (1.0, 0, [])
    powers = l + 2 * np.arange(count)
    norms = np.array([math.sqrt(2 / math.gamma(p + 1.5) / radius**3) for p in powers])
    values = norms[:, None] * (r / radius) ** powers[:, None] * np.exp(-((r / radius) ** 2) / 2)
    return values, np.reshape(couplings, (count, count))


@cache
def solve_atom(pseudo_name: str, symbol: str) -> FreeAtom:
    """In the LDA, whose orbitals serve as well for the other functionals."""
    pseudo = load_pseudo(pseudo_name, symbol)
    electrons = [*pseudo[0], 0, 0, 0][:4]
    core = min([pseudo[1], *(radius for radius, count, _ in pseudo[5:] if count)])
    # A local part with more terms holds a 1s shell, as in Li and Be.
    top = max(0.55 / core**2 * (_RATIO if pseudo[2] > 2 else 1), 2.0)
    exponents = top / _RATIO ** np.arange(math.ceil(math.log(top / 0.025, _RATIO)))
    channels = [_Channel(pseudo, l, count, exponents) for l, count in enumerate(electrons)]

    x = RADII / pseudo[1]
    ion = np.exp(-(x**2) / 2) * np.polyval([*pseudo[3][::-1]] or [0], x**2)
    ion -= sum(electrons) * erf(x / math.sqrt(2)) / RADII
    density = sum(electrons) * np.exp(-(RADII**2) / 2) / (2 * math.pi) ** 1.5
    for _ in range(300):
        potential = ion + _hartree(density) + _xc(density)
        solved = [channel.solve(potential) for channel in channels]
        change = sum(part for _, part in solved) - density
        if np.abs(change) @ WEIGHTS < 1e-8:
            break
        density += 0.3 * change
    return FreeAtom(pseudo, [shell for shells, _ in solved for shell in shells], potential)


class _Channel:
    """The radial equation of one angular momentum."""

    def __init__(self, pseudo: list[Any], l: int, electrons: int, exponents: Array) -> None:
        self.l, self.exponents, r = l, exponents, RADII
        full, rest = divmod(electrons, 4 * l + 2)
        self.fillings = np.array([4 * l + 2] * full + [rest] * (rest > 0) + [0])
        self.values = (
            gto.gto_norm(l, exponents)[:, None] * r**l * np.exp(-np.outer(exponents, r**2))
        )

        self.overlap = self._matrix(np.ones_like(r))
        reduced = np.outer(exponents, exponents) / np.add.outer(exponents, exponents)
        functions, couplings = projectors(pseudo, l, r)
        projections = self.values * WEIGHTS @ functions.T
        self.core = (
            (2 * l + 3) * reduced * self.overlap
            + self._matrix(0.1 * (r / _WALL) ** 4)
            + projections @ couplings @ projections.T
        )

    def solve(self, potential: Array) -> tuple[list[Shell], Array]:
        """The shells, and their density."""
        energies, vectors = scipy.linalg.eigh(self.core + self._matrix(potential), self.overlap)
        vectors = vectors.T[: len(self.fillings)]
        squares = (vectors @ self.values) ** 2
        sizes = (2 * self.l + 3) / 4 / (squares @ (WEIGHTS * RADII**2))
        shells = [
            Shell(self.l, float(f), float(e), float(a), self.exponents, c * np.sign(c[-2]))
            for f, e, a, c in zip(self.fillings, energies, sizes, vectors, strict=False)
        ]
        return shells, self.fillings @ squares / (4 * math.pi)

    def _matrix(self, potential: Array) -> Array:
        return self.values * (WEIGHTS * potential) @ self.values.T


def _hartree(density: Array) -> Array:
    inside, field = (
        cumulative_trapezoid(4 * math.pi * density * RADII**power, RADII, initial=0)
        for power in (2, 1)
    )
    return inside / RADII + field[-1] - field


def _xc(density: Array) -> Array:
    half = torch.from_numpy(density / 2)
    return lda.energy_and_potentials(half, half.clone())[1].numpy()
