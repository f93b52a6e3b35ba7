"""The free, spherical pseudo-atom, from which bases, cutoffs and first guesses are made."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.linalg
import torch
from pyscf import gto
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from koopnet.engine.pseudo.gth import Array, Pseudopotential, gaussian_moment, load_pseudo
from koopnet.engine.xc import LDA

RADII = np.geomspace(2e-3, 25, 500)  # bohr
WEIGHTS = RADII**3 * math.log(RADII[1] / RADII[0])  # r² dr
_RATIO = 2.4  # between neighbouring exponents
_DENSE, _HOLLOW = 1.2, 0.05  # bohr⁻³, between the peaks of O and F; and a share of the peak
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
        """The shell as a contracted Gaussian, in PySCF's form."""
        return [self.l, *np.column_stack([self.exponents, self.coefficients]).tolist()]

    def radial(self) -> Array:
        """The radial function at ``RADII``."""
        weights = self.coefficients * gto.gto_norm(self.l, self.exponents)
        return weights @ (RADII**self.l * np.exp(-np.outer(self.exponents, RADII**2)))

    def transform(self, g: Array) -> Array:
        """The radial function in reciprocal space, normalized with the weight g² dg."""
        l, a = self.l, self.exponents[:, None]
        weights = self.coefficients * gto.gto_norm(l, self.exponents)
        return weights @ (g**l * np.exp(-(g**2) / (4 * a)) / (2 * a) ** (l + 1.5))


@dataclass(frozen=True, eq=False)
class FreeAtom:
    """A free atom.

    Its ``shells`` are the occupied ones and the first empty one of each l, ordered by l.
    """

    pseudo: Pseudopotential
    shells: list[Shell]
    potential: Array  # all that is local, at ``RADII``

    @property
    def occupied(self) -> list[Shell]:
        return [shell for shell in self.shells if shell.electrons]

    @cached_property
    def is_hollow(self) -> bool:
        """Whether a dense shell surrounds a nucleus with next to no density, as in magnesium."""
        density = sum(shell.electrons * shell.radial() ** 2 for shell in self.occupied)
        peak = np.max(density)
        return bool(peak > 4 * math.pi * _DENSE and np.take(density, 0) < _HOLLOW * peak)

    def splitting(self, shell: Shell) -> float:
        """The splitting in hartree between the shell's levels of j = l + 1/2 and l − 1/2."""
        if not (channel := self.pseudo.spin_orbit.get(shell.l)):
            return 0.0
        return (shell.l + 0.5) * channel.expectation(shell.radial(), RADII, WEIGHTS)

    def density_transform(self, g2: Tensor) -> Tensor:
        """The Fourier transform of the atom's density, at these G²."""
        table = np.zeros_like(knots := np.linspace(0, math.sqrt(g2.max()), 2000) ** 2)
        for shell in self.occupied:
            weights = shell.coefficients * gto.gto_norm(shell.l, shell.exponents)
            sums = np.add.outer(shell.exponents, shell.exponents).reshape(-1, 1)
            x, scale = knots / (4 * sums), (math.pi / sums) ** 1.5 / (2 * sums) ** shell.l
            pairs = scale * np.exp(-x) * gaussian_moment(0, shell.l, x)
            table += shell.electrons / (4 * math.pi) * np.outer(weights, weights).ravel() @ pairs
        return torch.from_numpy(np.interp(g2.numpy(), knots, table))


@cache
def solve_atom(pseudo_name: str, symbol: str) -> FreeAtom:
    """The free atom in the LDA, whose orbitals serve as well for the other functionals."""
    pseudo = load_pseudo(pseudo_name, symbol)
    core = min([pseudo.radius, *(channel.radius for channel in pseudo.channels.values())])
    # A local part with more terms holds a 1s shell, as in Li and Be.
    top = max(0.55 / core**2 * (_RATIO if len(pseudo.weights) > 2 else 1), 2.0)
    exponents = top / _RATIO ** np.arange(math.ceil(math.log(top / 0.025, _RATIO)))
    channels = [
        _RadialEquation(pseudo, l, count, exponents) for l, count in enumerate(pseudo.electrons)
    ]

    ion = pseudo.local(RADII)
    density = pseudo.charge * np.exp(-(RADII**2) / 2) / (2 * math.pi) ** 1.5
    for _ in range(300):
        potential = ion + _hartree(density) + _xc(density)
        solved = [channel.solve(potential) for channel in channels]
        change = sum(part for _, part in solved) - density
        if np.abs(change) @ WEIGHTS < 1e-8:
            break
        density += 0.3 * change
    return FreeAtom(pseudo, [shell for shells, _ in solved for shell in shells], potential)


class _RadialEquation:
    """The radial Schrödinger equation of one angular momentum."""

    def __init__(self, pseudo: Pseudopotential, l: int, electrons: int, exponents: Array) -> None:
        self.l, self.exponents, r = l, exponents, RADII
        full, rest = divmod(electrons, 4 * l + 2)
        self.fillings = np.array([4 * l + 2] * full + [rest] * (rest > 0) + [0])
        self.values = (
            gto.gto_norm(l, exponents)[:, None] * r**l * np.exp(-np.outer(exponents, r**2))
        )

        self.overlap = self._matrix(np.ones_like(r))
        reduced = np.outer(exponents, exponents) / np.add.outer(exponents, exponents)
        self.core = (2 * l + 3) * reduced * self.overlap + self._matrix(0.1 * (r / _WALL) ** 4)
        if channel := pseudo.channels.get(l):
            projections = self.values * WEIGHTS @ channel.radial(r).T
            self.core += projections @ channel.couplings @ projections.T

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
    return LDA.potentials(torch.from_numpy(density)[None, None])[1].flatten().numpy()
