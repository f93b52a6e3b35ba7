"""A plane-wave code's ground state and Wannier functions, as far as its files hold them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from ase import Atoms
from torch import Tensor

from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import BOHR


class Waves(NamedTuple):
    """The Miller indices (p, 3) of some plane waves, and m functions' coefficients (m, p)."""

    indices: Tensor
    coefficients: Tensor


class RadialPseudo(NamedTuple):
    """A norm-conserving pseudopotential on a radial mesh, in atomic units.

    Attributes:
        charge: The ion's.
        radii: (r,).
        steps: (r,), the derivative of the radius by its index.
        local: (r,), the potential.
        core: (r,), the density that only exchange and correlation see.
        angular: Each projector's l.
        projectors: (p, r), each times the radius.
        couplings: (p, p).
    """

    charge: float
    radii: Tensor
    steps: Tensor
    local: Tensor
    core: Tensor
    angular: Sequence[int]
    projectors: Tensor
    couplings: Tensor


@dataclass(frozen=True, eq=False)
class PlaneWaveRun:
    """Atomic units. A closed shell has one spin, and k-points are in the ``supercell``'s order.

    Attributes:
        atoms: One cell, in Å.
        supercell: The mesh of k-points.
        shape: That of the density's grid in one cell.
        cutoff: The orbitals'.
        xc: The functional's name in PySCF, if the engine has it.
        regularized: Whether the Hartree kernel has a term at q = 0, which is Madelung's.
        points: (N, 3), the k-points as the code lists them, which may lie outside the first zone.
        levels: For each spin, the occupied Kohn-Sham levels (N, occupied).
        pseudos: Each element's, or nothing if their files are missing.
        densities: Loads those of the two spins, (2, n1, n2, n3).
        sums: Loads one spin's Bloch sums at each k-point, of the occupied functions first.
        restricted: Whether the code had no spin, so that a change of occupation is half in each.
    """

    atoms: Atoms
    supercell: Supercell
    shape: tuple[int, ...]
    cutoff: float
    xc: str | None
    regularized: bool
    points: Tensor
    levels: Sequence[Tensor]
    pseudos: Mapping[str, RadialPseudo] | None
    densities: Callable[[], Tensor]
    sums: Callable[[int], Sequence[Waves]]
    restricted: bool = False

    @property
    def shares(self) -> Tensor:
        """How a function of each spin divides its density between the two spins, (2, 2)."""
        return torch.full((2, 2), 0.5) if self.restricted else torch.eye(2)

    @property
    def cell(self) -> Tensor:
        return torch.tensor(self.atoms.cell.array) / BOHR

    @property
    def whole_cell(self) -> Tensor:
        return self.cell * torch.tensor(self.supercell.repeats)[:, None]

    @property
    def whole_shape(self) -> tuple[int, ...]:
        return tuple(n * size for n, size in zip(self.supercell.repeats, self.shape, strict=True))

    def places(self, k: int, waves: Waves) -> tuple[Tensor, ...]:
        """The places of a k-point's waves in the spectrum of the supercell."""
        steps = (self.supercell.k_points[k] + waves.indices) * torch.tensor(self.supercell.repeats)
        return steps.round().long().unbind(1)

    def function(self, spin: int, index: int) -> Tensor:
        """One of the first cell's Wannier functions on the supercell's grid, with a norm of 1."""
        spectrum = torch.zeros(self.whole_shape, dtype=torch.cdouble)
        for k, waves in enumerate(self.sums(spin)):
            spectrum[self.places(k, waves)] = waves.coefficients[index].to(spectrum)
        return torch.fft.ifftn(spectrum, norm="ortho") / math.sqrt(len(self.supercell))
