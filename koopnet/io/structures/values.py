"""Numbers, cells and element names, as structure files spell them."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.geometry import cellpar_to_cell

from koopnet.io.md.frame import Frame
from koopnet.io.text import standard_exponents
from koopnet.runtime.errors import KoopnetError

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LARGEST = 1e6  # no length, coordinate or count in a structure comes near it
_ISOTOPES = {"D": "H"}


def number(value: object, subject: str) -> float:
    """A number, which may be text such as ``0.25d0``, ``1/3`` or ``sqrt(3)/2``."""
    text = standard_exponents(str(value).strip().replace("−", "-")).lower()
    try:
        try:
            result = float(text)
        except ValueError:
            result = _evaluate(ast.parse(text[:200].replace("^", "**"), mode="eval").body)
    except (ValueError, SyntaxError, KeyError, ArithmeticError, MemoryError):
        hint = ". Use a decimal point" * ("," in text)
        raise KoopnetError(f"{subject}: '{str(value)[:30]}' is not a number{hint}") from None
    if not abs(result) < _LARGEST:
        raise KoopnetError(f"{subject}: {str(value)[:30]} is out of range")
    return result


def _evaluate(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
        case ast.Call(ast.Name("sqrt"), [argument], []):
            return math.sqrt(_evaluate(argument))
    raise ValueError


def count(value: object, subject: str) -> int:
    if (result := number(value, subject)) < 1 or not result.is_integer():
        raise KoopnetError(f"{subject}: {value} is not a positive whole number")
    return int(result)


def triples(rows: Any, subject: str, length: int | None = None) -> np.ndarray:
    """An array (n, 3) from rows of three numbers each. ``length`` is the n that is expected."""
    if not isinstance(rows, list | tuple) or not rows:
        raise KoopnetError(f"it has no {subject}")
    if length not in (None, len(rows)):
        raise KoopnetError(f"{subject}: there are {len(rows)} rows, where {length} are expected")
    if not all(isinstance(row, list | tuple) and len(row) == 3 for row in rows):
        raise KoopnetError(f"{subject}: a row does not have three numbers")
    return np.array([[number(value, subject) for value in row] for row in rows])


def words(lines: Iterable[str]) -> list[list[str]]:
    """The words of each line that has any before its comment, which starts with ! or #."""
    return [row for line in lines if (row := re.split("[!#]", line)[0].split())]


def cell_of(lengths: Sequence[float], angles: Sequence[float]) -> np.ndarray:
    """The cell (3, 3), with the first vector along x and the second in the xy plane."""
    cosines = np.cos(np.radians(angles))
    if min(lengths) <= 0 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-8:
        listed = ", ".join(f"{value:g}" for value in (*lengths, *angles))
        raise KoopnetError(f"no cell has the lengths and angles {listed}")
    return cellpar_to_cell([*lengths, *angles])


def readings(name: str) -> list[str]:
    """The elements that a name such as ``Fe_up`` or ``SI1`` may start with, longest first."""
    letters = re.match(r"[A-Za-z]*", name)[0].capitalize()  # type: ignore[index]
    starts = (_ISOTOPES.get(start, start) for start in dict.fromkeys([letters[:2], letters[:1]]))
    return [start for start in starts if 0 < atomic_numbers.get(start, 0) < 104]


def element_of(name: str) -> str:
    """The symbol, if no more letters follow it in the name, and otherwise the name itself."""
    stem = re.match(r"[A-Za-z]*", name)[0]  # type: ignore[index]
    return next((symbol for symbol in readings(name) if len(symbol) == len(stem)), name)


def nuclide_of(name: str) -> str:
    """The :func:`element_of` a label, but that deuterium stays D."""
    return "D" if re.match(r"(?i)d(?![a-z])", name) else element_of(name)


def frame_of(
    names: Sequence[str],
    positions: np.ndarray,
    cell: np.ndarray | None,
    moments: Any = None,
    unit: float = 1.0,
    masses: Sequence[float] = (),
    **stated: float | str,
) -> Frame:
    """The frame of Cartesian ``positions`` in Å.

    ``stated`` holds any total charge, spin or functional.
    """
    if cell is not None and abs(np.linalg.det(cell)) < 1e-6:
        raise KoopnetError("its lattice vectors span no volume")
    atoms = Atoms(positions=positions, cell=cell, pbc=cell is not None)
    atoms.set_masses(masses if len(masses) else None)
    atoms.info = {key: value for key, value in stated.items() if value}
    set_moments(atoms, moments)
    return Frame(atoms, list(names), unit=unit, are_symbols=True)


def set_moments(atoms: Atoms, moments: Any) -> None:
    """Set ``moments``, (n,) or (n, 3) in μB. Vectors along one axis become signed numbers."""
    if moments is not None and np.any(moments := np.asarray(moments, dtype=float)):
        if moments.ndim == 2 and np.linalg.matrix_rank(moments, tol=1e-3 * abs(moments).max()) == 1:
            axis = moments[np.linalg.norm(moments, axis=1).round(4).argmax()]
            moments = moments @ axis / np.linalg.norm(axis) * np.sign(axis[abs(axis).argmax()])
        atoms.set_initial_magnetic_moments(moments)


def partly_occupied(site: str, share: float | None = None) -> KoopnetError:
    amount = "" if share is None else f" ({share:g})"
    return KoopnetError(
        f"{site} has a partial occupancy{amount}. Build an ordered supercell of it."
    )
