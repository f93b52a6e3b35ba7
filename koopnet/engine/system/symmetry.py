"""A crystal's space group, and what it makes equivalent."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import spglib
import torch
from ase import Atoms
from scipy.fft import next_fast_len
from scipy.spatial import KDTree
from torch import Tensor

from koopnet.numerics.grid import reciprocal, short_distances
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.errors import KoopnetError

_EXACT = 1e-5  # Å
# spglib 2 returns None unless it is told to raise these, which version 3 always will.
_FAILURES = [spglib.SpglibError] if hasattr(spglib, "SpglibError") else []


def species_of(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """Each atom's species, and each species' atomic number and moment (species, 2).

    A species is an element with one magnetic moment.
    """
    pairs = np.column_stack([atoms.numbers, atoms.get_initial_magnetic_moments()])
    table, species = np.unique(pairs, axis=0, return_inverse=True)
    return species + 1, table


def call_spglib(function: Callable[..., Any], atoms: Atoms, **options: Any) -> Any:
    found, cell = None, (atoms.cell, atoms.get_scaled_positions(), species_of(atoms)[0])
    with warnings.catch_warnings(), suppress(*_FAILURES):
        warnings.simplefilter("ignore", DeprecationWarning)  # of returning None, not raising
        found = function(cell, **options)
    if found is None:
        raise KoopnetError("spglib finds no space group. Check the structure, or change symprec.")
    return found


def standard_axes(atoms: Atoms) -> Tensor:
    """Rows x, y and z: x is along the conventional cell's a, and y in the plane of its a and b."""
    found = call_spglib(spglib.get_symmetry_dataset, atoms, symprec=_EXACT)
    return torch.tensor(found.std_rotation_matrix)


def commensurate(shape: Sequence[int], shifts: Tensor, most: float = math.inf) -> tuple[int, ...]:
    """A grid at least as fine, which the fractional ``shifts`` (T, 3) map onto itself.

    An axis that would need a multiple of more than ``most`` points stays as it is.
    """
    sizes = []
    for n, along in zip(shape, shifts.T.tolist(), strict=True):
        step = math.lcm(*(Fraction(t).limit_denominator(1000).denominator for t in along))
        sizes.append(step * next_fast_len(math.ceil(n / step)) if step <= most else n)
    return tuple(sizes)


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x → W x + t on fractional coordinates. They keep the atoms' magnetic moments.

    Attributes:
        name: The space group's.
        cell: (3, 3), in Å.
        rotations: (g, 3, 3), the W.
        translations: (g, 3), the t.
    """

    name: str
    cell: Tensor
    rotations: Tensor
    translations: Tensor

    @classmethod
    def of(cls, atoms: Atoms, symprec: float = _EXACT, isotopes: bool = False) -> "Symmetry":
        """The atoms' symmetry. With ``isotopes``, atoms of unlike masses are not equivalent."""
        if isotopes:
            kinds = np.column_stack([atoms.numbers, atoms.get_masses().round(3)])
            atoms = atoms.copy()
            atoms.numbers = 1 + np.unique(kinds, axis=0, return_inverse=True)[1]
        found = call_spglib(spglib.get_symmetry_dataset, atoms, symprec=symprec)
        arrays = atoms.cell.array, found.rotations, found.translations
        return cls(found.international, *(torch.tensor(array).double() for array in arrays))

    @classmethod
    def reversing(cls, atoms: Atoms) -> "Symmetry":
        """The operations that reverse all moments instead. They are no group, and may be none."""
        plain, moments = atoms.copy(), torch.tensor(atoms.get_initial_magnetic_moments())
        plain.set_initial_magnetic_moments(moments.abs().numpy())
        every = cls.of(plain)
        images = moments[every.permutations(torch.tensor(atoms.get_scaled_positions()))]
        return every._only((images == -moments).all(1) & moments.any())

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def shifts(self) -> Tensor:
        """The pure translations, (T, 3). There are several if the cell repeats a smaller one."""
        return self.translations[(self.rotations == torch.eye(3)).flatten(1).all(1)]

    @property
    def cartesian(self) -> Tensor:
        """The rotations of vectors, (g, 3, 3)."""
        return self.cell.T @ self.rotations @ self.cell.T.inverse()

    def keeping(self, supercell: Supercell) -> "Symmetry":
        """The operations that are also the supercell's."""
        n = torch.tensor(supercell.repeats)
        return self._only((self.rotations * n % n[:, None] == 0).flatten(1).all(1))

    def _only(self, kept: Tensor) -> "Symmetry":
        return replace(self, rotations=self.rotations[kept], translations=self.translations[kept])

    def representatives(self, points: Tensor) -> Tensor:
        """The first equivalent (K,) of each of the k-points (K, 3)."""
        images = points @ torch.cat([self.rotations, -self.rotations])
        size = 2**20  # no mesh is that fine, so rounding to it tells points apart
        steps = (images * size + 0.1234).round().long() % size
        names = ((steps[..., 0] * size + steps[..., 1]) * size + steps[..., 2]).amin(0)
        _, first, inverse = np.unique(names.numpy(), return_index=True, return_inverse=True)
        return torch.from_numpy(first[inverse])

    def irreducible(self, points: Tensor) -> list[tuple[Tensor, float]]:
        """The inequivalent k-points among these (K, 3), with weights that add up to 1."""
        indices, counts = self.representatives(points).unique(return_counts=True)
        return list(zip(points[indices], (counts.double() / len(points)).tolist(), strict=True))

    def maps(self, origin: Tensor, target: Tensor, tolerance: float) -> bool:
        """Whether an operation takes one fractional position to within that many Å of another."""
        images = self.rotations @ origin + self.translations
        return bool(short_distances(images, target[None], self.cell).min() < tolerance)

    def permutations(self, fractions: Tensor) -> Tensor:
        """The atom that each is taken to, from their positions (atoms, 3), (g, atoms)."""
        images = fractions @ self.rotations.mT + self.translations[:, None]
        tree = KDTree(fractions.numpy() % 1 % 1, boxsize=1)  # the first % can round up to 1
        return torch.from_numpy(tree.query(images.numpy() % 1)[1])

    def fitted(self, shape: Sequence[int]) -> tuple[int, ...]:
        """A grid at least as fine, whose points the translations take to one another."""
        return commensurate(shape, self.translations, most=6)

    def scalar(self, values: Tensor) -> Tensor:
        """The symmetric part of a function on the grid, (n1, n2, n3)."""
        return self._averaged(values[None], torch.ones(len(self), 1, 1))[0]

    def vector(self, values: Tensor) -> Tensor:
        """The symmetrized form of three functions (3, n1, n2, n3) that turn like x, y and z."""
        return self._averaged(values, self.cartesian.mT)

    def tensor(self, values: Tensor) -> Tensor:
        """The symmetrized form of a matrix (3, 3)."""
        return (self.cartesian @ values @ self.cartesian.mT).mean(0)

    def _averaged(self, values: Tensor, mixings: Tensor) -> Tensor:
        if len(self) == len(self.shifts) == 1 and not self.shifts.any():
            return values
        distinct, inside, images, phases = _orbits(self, tuple(values.shape[1:]))
        spectra = torch.fft.fftn(values, dim=(1, 2, 3)).flatten(1)
        total, known = torch.zeros_like(spectra), spectra[:, inside]
        for mixing, image, phase in zip(mixings[distinct].to(spectra), images, phases, strict=True):
            total[:, image] += mixing @ known * phase
        return torch.fft.ifftn(total.view(values.shape), dim=(1, 2, 3)).real / len(distinct)


@lru_cache(maxsize=2)
def _orbits(symmetry: Symmetry, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """One operation for each rotation, the waves that it acts on, and their images and phases.

    Those waves lie in the largest sphere of a spectrum, and have the period of the smallest cell.
    A supercell's many pure translations cancel all others. The last two are (rotations, waves).
    """
    n, grid = torch.tensor(shape), Supercell(shape)
    waves = (grid.k_points * n).round()
    radius = math.pi * (n / symmetry.cell.norm(dim=1)).min() * (1 - 1e-9)
    inside = ((waves @ reciprocal(symmetry.cell)).norm(dim=1) < radius).nonzero()[:, 0]
    rotations, translations = symmetry.rotations, symmetry.translations
    for shift in translations[(rotations == rotations[0]).flatten(1).all(1)][1:]:
        turns = waves[inside] @ (shift - translations[0])
        inside = inside[(turns - turns.round()).abs() < 1e-2]
    distinct = torch.tensor(np.sort(np.unique(rotations.numpy(), True, axis=0)[1]))
    images = torch.stack([grid.index((waves[inside] @ w).long()) for w in rotations[distinct]])
    phases = torch.exp(2j * math.pi * (translations[distinct] @ waves[inside].T))
    return distinct, inside, images, phases
