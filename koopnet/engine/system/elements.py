"""What the periodic table says of an element's valence and conduction bands."""

from ase import Atoms
from ase.data import atomic_numbers

ANGULAR = "spdf"
_NOBLE = (0, 2, 10, 18, 36, 54, 86, 118)


def group(symbol: str) -> int:
    """The column of the periodic table, with the f block in 3."""
    z = atomic_numbers[symbol]
    after, before = z - max(n for n in _NOBLE if n < z), min(n for n in _NOBLE if n >= z) - z
    return after if after <= 2 and before else max(3, 18 - before)


def valence_shells(symbol: str) -> str:
    """The shells that make up the element's valence and lowest conduction bands."""
    column, z = group(symbol), atomic_numbers[symbol]
    if column >= 13:
        return "s" if symbol == "He" else "sp"
    if column == 1 or z < 20:
        return "s"
    if column in (2, 11, 12):
        return "sd"
    return "df" if 57 <= z <= 70 else "d"


def default_n_empty(atoms: Atoms, charge: int = 0) -> int:
    """What the electrons leave empty of a minimal basis: 2 for H₂O, 1 for MgO or Ar, 5 for TiO₂."""

    def share(symbol: str) -> float:
        column, z = group(symbol), atomic_numbers[symbol]
        if column == 18:
            return 1
        electrons = z - 54 if 57 <= z <= 70 else column - 10 * (column >= 13)
        return sum(2 * ANGULAR.index(l) + 1 for l in valence_shells(symbol)) - electrons / 2

    return max(1, round(sum(map(share, atoms.symbols)) + charge / 2))
