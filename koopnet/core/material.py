"""What a snapshot is of, in a form that a dataset can keep and a report can show."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch
from ase import Atoms, units
from ase.data import atomic_masses
from ase.formula import Formula

from koopnet.numerics.grid import reciprocal, reduced, shortest_vector

VACUUM = 7.0  # Å between two planes of atoms, from which on they are layers or wires
_NEARLY = 0.95  # of the width
_WIDTHS = 10.0, 16.0  # Å
_SPACINGS = 4.4  # between atoms; the size of an orbital goes with theirs
_MAGNET = 0.85  # of the width, since d and f orbitals are compact


class Material(NamedTuple):
    """A formula, its ``cell`` as three lengths in Å and three angles, and its density in g/cm³.

    A molecule has neither.
    """

    formula: str
    cell: list[float] | None
    density: float | None

    @classmethod
    def of(cls, atoms: Atoms) -> Self:
        formula = atoms.get_chemical_formula() or "unknown atoms"
        if not atoms.pbc.all():
            return cls(formula, None, None)
        grams = 1000 * atomic_masses[atoms.numbers].sum() / units.kg
        return cls(formula, atoms.cell.cellpar().tolist(), float(grams / atoms.get_volume() * 1e24))

    @property
    def composition(self) -> str:
        """The reduced formula. It is what counts as one material, in any form or cell."""
        try:
            return Formula(self.formula).reduce()[0].format("hill")
        except ValueError:
            return self.formula

    @property
    def cell_text(self) -> str:
        if self.cell is None:
            return "none (a molecule)"
        lengths = " × ".join(f"{length:.3f}" for length in self.cell[:3])
        angles = ", ".join(f"{angle:.1f}°" for angle in self.cell[3:])
        return f"{lengths} Å" + f" at {angles}" * any(abs(a - 90) > 0.05 for a in self.cell[3:])

    def __str__(self) -> str:
        if self.cell is None:
            return f"{self.formula}, a molecule with no cell"
        return f"{self.formula} in a cell of {self.cell_text}, {self.density:.3f} g/cm³"


def spacing_of(atoms: Atoms) -> float:
    """The edge in Å of a cube that holds one atom."""
    return float(atoms.get_volume() / len(atoms)) ** (1 / 3)


def widest_vacuum(atoms: Atoms) -> float:
    """The widest space in Å between two planes of atoms, along the cell's reduced axes."""
    normals = reciprocal(reduced(torch.tensor(atoms.cell.array))).numpy() / (2 * np.pi)
    heights = np.sort(atoms.positions @ normals.T % 1, axis=0)
    spaces = np.diff(heights, axis=0, append=heights[:1] + 1) / np.linalg.norm(normals, axis=1)
    return float(spaces.max())


def converged_width(atoms: Atoms) -> float:
    """The shortest lattice vector in Å that a cell of these atoms needs for its gap to converge."""
    width = min(max(_SPACINGS * spacing_of(atoms), _WIDTHS[0]), _WIDTHS[1])
    return _MAGNET * width if atoms.get_initial_magnetic_moments().any() else width


def is_wide_enough(atoms: Atoms) -> bool:
    """Whether the cell is about as wide as :func:`converged_width`, or wider."""
    return shortest_vector(torch.tensor(atoms.cell.array)) >= _NEARLY * converged_width(atoms)


def narrowness(subject: str, atoms: Atoms) -> str:
    """The sentence for a cell that is too narrow, with digits enough to tell the two apart."""
    width, needed = shortest_vector(torch.tensor(atoms.cell.array)), converged_width(atoms)
    digits = next((n for n in range(1, 4) if round(width, n) < round(needed, n)), 4)
    return (
        f"the {subject} is {width:.{digits}f} Å across, and the gap needs "
        f"{round(needed, digits):g} Å to settle."
    )


def small_cell_warnings(materials: Iterable[Material]) -> list[str]:
    """A warning if any cell is too small for its gap to be the material's."""
    for formula, cell, density in materials:
        if cell is None or not density:
            continue
        if not is_wide_enough(atoms := Atoms(formula, cell=cell)):
            return [
                f"{narrowness('cell', atoms)} This is the gap of this cell, which can be eV "
                "from the material's. Use a larger cell or, for a perfect crystal, koopnet bands."
            ]
    return []
