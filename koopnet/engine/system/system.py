"""A checked geometry with its k-points, its basis and its grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.spin import SPINS
from koopnet.engine.pseudo.gth import load_pseudo
from koopnet.engine.system.symmetry import Symmetry
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import BOHR

# In PySCF's form: for each element, a list of [l, [exponent, coefficient, ...], ...].
Basis = dict[str, list[list[Any]]]

GAMMA = Supercell()
_ROUGHLY = 1e-3  # Å, within which a snapshot counts as symmetric


@dataclass(frozen=True, eq=False)
class System:
    """A molecule, a periodic snapshot, or a perfect crystal. The first two have one k-point.

    The basis is the Gaussians, atom by atom, and then any plane waves. A closed shell is one spin
    channel that counts twice. A spin-polarized system has two, each of which is a system too.

    Attributes:
        atoms: Their cell is the grid's box: the periodic cell, or vacuum around a molecule. Their
            initial magnetic moments start the SCF, and lower the symmetry.
        basis: Each element's Gaussians.
        pseudo: The pseudopotentials' name in PySCF.
        shape: The grid's.
        charge: The total charge.
        cutoff: In hartree. If there is one, the Gaussians hold only the plane waves below it.
        free: In hartree. The plane waves below it are basis functions of their own.
        tail: A Gaussian ends with the shell of waves beyond which it has only this weight.
        supercell: The mesh of k-points, and the repeats of the cell that the orbitals live in.
        crystal: Whether the cell is a perfect crystal's. Its symmetry is then exact, and its
            levels matter between the k-points too.
        spin_orbit: Whether its levels get spin-orbit coupling. Its orbitals and α never do.
        unpaired: One cell's electrons of spin up less those of spin down, if it is spin-polarized.
        stated: Whether that number was asked for. If not, the SCF of a cell may change it.
        spin: 0 or 1 for one of the two channels, and nothing for the system as a whole.
        translations: (T, 3), fractional, of a crystal that the atoms are displaced from. The SCF's
            grids have them, so that all cells are treated alike.
        xc_refinement: The cutoff of the grid for exchange and correlation, over the density's.
    """

    atoms: Atoms
    basis: Basis
    pseudo: str
    shape: tuple[int, ...]
    charge: int = 0
    cutoff: float | None = None
    free: float = 0.0
    tail: float = 0.0
    supercell: Supercell = GAMMA
    crystal: bool = False
    spin_orbit: bool = False
    unpaired: int | None = None
    stated: bool = True
    spin: int | None = None
    translations: Tensor | None = None
    xc_refinement: float = 1.0

    @property
    def polarized(self) -> bool:
        return self.unpaired is not None

    @property
    def magnetic(self) -> bool:
        """Whether its spins start out unlike, as a closed shell's with two channels do not."""
        return bool(self.unpaired or self.atoms.get_initial_magnetic_moments().any())

    @property
    def occupation(self) -> int:
        """The electrons in one orbital."""
        return 1 if self.polarized else 2

    @cached_property
    def channels(self) -> list["System"]:
        if not self.polarized or self.spin is not None:
            return [self]
        return [replace(self, spin=spin) for spin in range(len(SPINS))]

    @property
    def periodic(self) -> bool:
        return bool(self.atoms.pbc.all())

    @property
    def at_gamma(self) -> bool:
        """Whether Γ is the only k-point, so that all orbitals are real."""
        return self.supercell == GAMMA

    @property
    def k_points(self) -> Sequence[Tensor | None]:
        """The k-points of half the zone, Γ first.

        Γ by itself is nothing, as for :class:`PlaneWaves`.
        """
        return [None] if self.at_gamma else self.supercell.k_points[self.supercell.half].unbind()

    @cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry.of(self.atoms) if self.crystal else Symmetry.of(self.atoms, _ROUGHLY)

    @cached_property
    def flips(self) -> Symmetry | None:
        """The operations that turn one spin into the other, if it is an antiferromagnet."""
        if not (self.crystal and self.unpaired == 0):
            return None
        found = Symmetry.reversing(self.atoms).keeping(self.supercell)
        return found if len(found) else None

    @property
    def spins_coincide(self) -> bool:
        """Whether the :attr:`flips` give both spins the same levels at each k-point."""
        if self.flips is None:
            return False
        kept, turn = self.symmetry.keeping(self.supercell).rotations, self.flips.rotations[0]
        return bool((torch.cat([kept, -kept]) == turn).flatten(1).all(1).any())

    @cached_property
    def whole(self) -> "System":
        """The supercell, as one cell at Γ."""
        repeats = self.supercell.repeats
        shape = tuple(n * size for n, size in zip(repeats, self.shape, strict=True))
        atoms = self.atoms.repeat(repeats)
        whole = replace(self, atoms=atoms, shape=shape, supercell=GAMMA, crystal=False)
        return replace(whole, unpaired=self.unpaired and self.unpaired * len(self.supercell))

    @property
    def electrons(self) -> int:
        """The valence electrons of one cell, of both spins."""
        return valence_electrons(self.atoms, self.pseudo) - self.charge

    @property
    def surplus(self) -> int:
        """How many more electrons this channel has than the other."""
        return 0 if self.spin is None else (self.unpaired or 0) * (1 - 2 * self.spin)

    @property
    def n_occupied(self) -> int:
        """The occupied orbitals of one cell."""
        if self.polarized and self.spin is None:
            return self.electrons
        return (self.electrons + self.surplus) // 2

    @cached_property
    def cell(self) -> Tensor:
        """The lattice vectors, (3, 3) in bohr."""
        return torch.tensor(np.array(self.atoms.cell)) / BOHR

    @property
    def voxel(self) -> float:
        """The volume of one grid point in bohr³."""
        return float(self.atoms.get_volume()) / BOHR**3 / math.prod(self.shape)

    def points(self) -> Tensor:
        """The grid's points, (points, 3) in bohr."""
        axes = (torch.arange(n, dtype=torch.float64) / n for n in self.shape)
        return torch.cartesian_prod(*axes) @ self.cell

    def pointwise(self, function: Callable[..., Sequence[Tensor]], *fields: Tensor) -> list[Tensor]:
        """A local ``function`` of periodic fields (..., points of the supercell), from one cell."""
        mesh, shape = self.supercell, self.whole.shape
        results = function(*(mesh.first_cell(field, shape) for field in fields))
        return [mesh.repeated(result, shape) for result in results]

    def density(self, occupied: Tensor) -> Tensor:
        """The supercell's density (points,) in bohr⁻³, from one cell's orbitals of norm 1."""
        own = reduce(torch.add, map(torch.square, occupied), occupied.new_zeros(occupied.shape[1]))
        total = self.supercell.periodic_sum(own[None], self.whole.shape)[0]
        return self.occupation * total.double() / self.voxel


def valence_electrons(atoms: Atoms, pseudo: str) -> int:
    """The number of valence electrons in the neutral atoms."""
    return sum(load_pseudo(pseudo, symbol).charge for symbol in atoms.symbols)
