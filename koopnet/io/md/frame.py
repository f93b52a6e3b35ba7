"""A frame as a file states it, before its elements, unit and cell are settled."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from koopnet.io.text import numbers
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

UNITS = {"angstrom": 1.0, "bohr": BOHR, "nm": 10.0}


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame of a file, whose ``atoms`` are in Å as far as the file tells.

    Attributes:
        atoms: Its elements are placeholders if there are ``labels``.
        labels: Each atom's name or numeric type, or an empty string if the file has neither.
        residues: Each atom's residue, as (a key for the one residue, its name).
        are_types: Whether numeric labels are types, and certainly no atomic numbers.
        unit: What the file's lengths were multiplied by.
        step: The MD step, by which a file of cells is matched.
        letters: How many letters of each label are its symbol, or 0 where that is unknown.
        are_symbols: Whether labels must be symbols, and cannot be a force field's names.
    """

    atoms: Atoms
    labels: Sequence[str] | None = None
    residues: Sequence[tuple[object, str]] | None = None
    are_types: bool = False
    unit: float = 1.0
    step: int | None = None
    letters: Sequence[int] | None = None
    are_symbols: bool = False


# Parsing is put off, so that a frame that is not chosen costs only its lines.
Frames = Iterator[Callable[[], Frame]]


def only(frame: Frame) -> Callable[[], Frame]:
    """The one frame of a file, which is parsed at once so that its errors name no frame."""
    return lambda: frame


class CutShort(KoopnetError):
    def __init__(self, found: int, count: int) -> None:
        super().__init__(
            f"it is cut short, with {found} of its {count} atoms. If it is the last, "
            "frames=:-1 leaves it out."
        )


def cut_short() -> Frame:
    """Refuse a frame of which too little is left to count its atoms."""
    raise KoopnetError("it is cut short. If it is the last, frames=:-1 leaves it out.")


def filled(lines: Iterable[str]) -> Iterator[str]:
    return (line for line in lines if not line.isspace())


def take(lines: Iterator[str], count: int) -> list[str]:
    return list(itertools.islice(lines, count))


def atom_count(line: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", line.strip()) or int(line) == 0:
        raise KoopnetError(f"'{line.strip()[:40]}' stands where a frame's number of atoms should")
    return int(line)


def check_whole(rows: Sequence[str], count: int) -> None:
    """A file that ends within its last number shows it by a number narrower than all above it."""
    if len(rows) < count:
        raise CutShort(len(rows), count)
    if not rows[-1].endswith("\n") and count > 1:
        *earlier, last = ((len(w), len(w[-1].partition(".")[2])) for w in map(str.split, rows))
        if last[0] < earlier[-1][0] or (len(set(earlier)) == 1 and 3 < earlier[0][1] > last[1]):
            raise CutShort(count - 1, count)


def vectors(rows: Iterable[str]) -> np.ndarray:
    """The vectors (n, 3) from the first three numbers of each row."""
    values = [numbers(" ".join(row.split()[:3])) for row in rows]
    if any(len(value) != 3 for value in values):
        raise KoopnetError("a line has fewer than three coordinates")
    return np.array(values)
