"""The header that i-PI writes into XYZ comments and PDB titles."""

import re
from typing import NamedTuple

import numpy as np
from ase.cell import Cell

from koopnet.io.text import numbers
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

_UNITS = {"": BOHR, "atomic_unit": BOHR, "automatic": BOHR, "angstrom": 1.0, "nanometer": 10.0}
_CELL = re.compile(r"(?i)CELL[(\[{](abcABC|H|GENH)[)\]}]:?((?:\s+[-+.\d][-+.\deEdD]*)+)")


class CommentLine(NamedTuple):
    unit: float  # of the positions, in Å
    cell: np.ndarray  # (3, 3) in Å


def parse_header(comment: str) -> CommentLine | None:
    if not (match := _CELL.search(comment)):
        return None
    positions, lengths = units(comment) or (BOHR, BOHR)
    values, kind = numbers(match[2]), match[1].upper()
    if len(values) != (6 if kind == "ABCABC" else 9):
        raise KoopnetError(f"i-PI's CELL({match[1]}) is followed by {len(values)} numbers")
    if kind == "ABCABC":
        return CommentLine(positions, lengths * Cell.fromcellpar(values).array)
    matrix = values.reshape(3, 3)
    return CommentLine(positions, lengths * (matrix.T if kind == "H" else matrix))


def units(comment: str) -> tuple[float, float] | None:
    """The units of the positions and of the cell, in Å, if they are named in braces."""
    named = {key: unit.strip() for key, unit in re.findall(r"(\w+)\{([\w ]*)\}", comment.lower())}
    lengths = named.pop("cell", None)
    lengths = None if lengths in ("abcabc", "h", "genh") else lengths
    positions = named.get("positions", named.get("x_centroid"))
    if positions is None and named:
        raise KoopnetError(f"holds i-PI's {next(iter(named))}, and not its positions")
    if positions is None and lengths is None:
        return None
    chosen = positions or "", (positions or "") if lengths is None else lengths
    if unknown := [unit for unit in chosen if unit not in _UNITS]:
        raise KoopnetError(f"i-PI's unit '{unknown[0]}' is unknown. Write angstrom or atomic_unit.")
    return _UNITS[chosen[0]], _UNITS[chosen[1]]
