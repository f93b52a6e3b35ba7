"""Whether two sets of atoms are one geometry, as far as text files keep it."""

import numpy as np
from ase import Atoms

_SAME_PLACE = 1e-3  # Å


def same_geometry(first: Atoms, second: Atoms) -> bool:
    """Whether both have one cell, and the same atoms in the same order, in any periodic images."""
    if not len(first) or first.numbers.tolist() != second.numbers.tolist():
        return False
    if not np.allclose(first.cell, second.cell, rtol=0, atol=_SAME_PLACE):
        return False
    return bool(_coincide(first.positions - second.positions, first).all())


def is_supercell(supercell: Atoms, cell: Atoms) -> bool:
    """Whether copies of ``cell`` give those atoms, in any order."""
    if len(supercell) != len(cell) * round(supercell.cell.volume / cell.cell.volume):
        return False
    partners = _coincide(supercell.positions[:, None] - cell.positions, cell)
    return bool((partners & (supercell.numbers[:, None] == cell.numbers)).any(1).all())


def _coincide(offsets: np.ndarray, lattice: Atoms) -> np.ndarray:
    """A mask (...) that is true where an offset, (..., 3) in Å, is a vector of the lattice."""
    fractions = offsets @ np.linalg.inv(lattice.cell.array)
    near: np.ndarray = abs((fractions - fractions.round()) @ lattice.cell.array).max(-1)
    return near < _SAME_PLACE
