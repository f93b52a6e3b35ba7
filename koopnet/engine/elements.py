"""The minimal basis of each element, from which the empty orbitals start."""

from collections.abc import Iterable, Mapping
from typing import Any

from ase import Atoms
from ase.data import atomic_numbers

from koopnet.core.errors import KoopnetError
from koopnet.engine.atom import solve_atom
from koopnet.engine.basis import ANGULAR, Basis

_NOBLE = (0, 2, 10, 18, 36, 54, 86, 118)
_WIDEST = 0.25  # bohr⁻²; a free atom's wider shells overlap their neighbours too much to tell apart
_RYDBERG = 0.06  # bohr⁻², for the s shell outside a rare gas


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


def trial_basis(symbols: Iterable[str], pseudo: str, shells: Mapping[str, str] | None) -> Basis:
    """One Gaussian for each of the ``shells`` of each element, or for each valence shell."""
    basis = {}
    for symbol in set(symbols):
        atom = solve_atom(pseudo, symbol)
        functions: list[list[Any]] = []
        if shells is None and group(symbol) == 18:
            functions.append([0, [_RYDBERG, 1.0]])
        for letter in valence_shells(symbol) if shells is None else str(shells.get(symbol) or ""):
            if letter not in ANGULAR or (letter == "f" and atomic_numbers[symbol] < 55):
                raise KoopnetError(
                    f"engine.projections: {symbol} has no '{letter}' shell. "
                    "Write {H: s, Sn: p}, say."
                )
            of_l = [shell for shell in atom.shells if ANGULAR[shell.l] == letter]
            shell = ([shell for shell in of_l if shell.electrons] or of_l)[-1]
            functions.append([shell.l, [max(shell.exponent, _WIDEST), 1.0]])
        basis[symbol] = sorted(functions, key=lambda function: function[0])
    return basis
