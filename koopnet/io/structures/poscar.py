"""VASP's POSCAR and CONTCAR, and the header that its XDATCAR shares with them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from koopnet.io.md.frame import Frame, Frames, check_whole, only
from koopnet.io.structures import companions
from koopnet.io.structures.values import (
    count,
    element_of,
    frame_of,
    nuclide_of,
    number,
    readings,
    triples,
    words,
)
from koopnet.io.text import stream_lines
from koopnet.runtime.errors import KoopnetError, warn

_NUMBER = re.compile(r"[-+]?\.?\d")


class Header(NamedTuple):
    """A POSCAR's header.

    ``scale`` (3,) multiplies Cartesian numbers, and VASP 4 has no ``names``.
    """

    cell: np.ndarray
    scale: np.ndarray
    names: list[str] | None
    counts: list[int]

    @classmethod
    def of(cls, rows: Sequence[Sequence[str]]) -> "Header":
        """The header from the words of the lines after the title, up to that of the counts."""
        if len(rows) < 5:
            raise KoopnetError("it is cut short within its header")
        cell = triples([row[:3] for row in rows[1:4]], "lattice vectors")
        factors = [number(word, "the scale") for word in _leading_numbers(rows[0]) or rows[0][:1]]
        volume = abs(np.linalg.det(cell))
        if factors[0] < 0 < volume:  # it is the volume
            factors = [(-factors[0] / volume) ** (1 / 3)]
        scale = np.array(factors if len(factors) == 3 else factors[:1] * 3)
        named = [row for row in rows[4:] if not _NUMBER.match(row[0])]
        counts = [count(w, "the counts") for row in rows[4:] for w in _leading_numbers(row)]
        # VASP 6 may add the potential and a hash, as in Fe_pv/1a2b.
        names = [nuclide_of(word) for row in named for word in row]
        spare = [name for name in names[len(counts) :][:1] if name in readings(name)]
        if not counts or spare or 0 < len(names) < len(counts):
            raise KoopnetError(f"it names {len(names)} elements, and counts {len(counts)}")
        return cls(cell * scale, scale, names[: len(counts)] or None, counts)

    def frame(self, mode: str, positions: np.ndarray) -> Frame:
        """The frame of these positions, which the line ``mode`` declares direct or Cartesian."""
        positions = positions * self.scale if mode.strip()[0] in "CcKk" else positions @ self.cell
        types = [str(index + 1) for index in range(len(self.counts))]
        frame = frame_of(np.repeat(self.names or types, self.counts).tolist(), positions, self.cell)
        return Frame(frame.atoms, frame.labels, are_types=True, are_symbols=True)


def split(path: Path) -> Frames:
    frame = _parse(path)
    if re.match("(?i)poscar|contcar", path.name):
        companions.add_incar(path, frame.atoms, frame.labels or [])
    yield only(frame)


def _parse(path: Path) -> Frame:
    title, *raw = stream_lines(path)
    places = [index for index, line in enumerate(raw) if words([line])]
    lines = [raw[index] for index in places]
    rows = words(lines)
    numeric = [bool(_NUMBER.match(row[0])) for row in rows]
    ends = (i for i in range(5, len(rows)) if numeric[i - 1] and not numeric[i])
    if (end := next(ends, None)) is None:
        raise KoopnetError("it is cut short, or has no line that says Direct or Cartesian")
    header, end = Header.of(rows[:end]), end + (rows[end][0][0] in "Ss")
    size = sum(header.counts)
    check_whole(lines[end + 1 : end + 1 + size], size)
    sites = rows[end + 1 : end + 1 + size]
    # Velocities may follow, but only after a line of their own.
    last = end + size
    if numeric[last + 1 :][:1] == [True] and places[last + 1] == places[last] + 1:
        raise KoopnetError(f"it counts {size} atoms, but lists more positions")
    if header.names is None:
        header = header._replace(names=_names(path, title, header.counts, sites))
    return header.frame(rows[end][0], triples([row[:3] for row in sites], "positions"))


def _leading_numbers(row: Sequence[str]) -> Sequence[str]:
    return row[: next((i for i, word in enumerate(row) if not _NUMBER.match(word)), len(row))]


def _names(
    path: Path, title: str, counts: Sequence[int], sites: Sequence[Sequence[str]]
) -> list[str] | None:
    """The elements of a file of VASP 4, from whatever else states them without doubt."""
    starts = np.cumsum([0, *counts[:-1]])
    trailing = [element_of(sites[start][-1]) for start in starts if len(sites[start]) in (4, 7)]
    potentials = []
    if (potcar := path.with_name("POTCAR")).is_file():
        titles = (re.search(r"TITEL\s*=\s*\S+\s+(\S+)", line) for line in stream_lines(potcar))
        potentials = [element_of(found[1]) for found in titles if found]
    for names in (potentials, trailing, title.split()):
        if len(names) == len(counts) and all(name in readings(name) for name in names):
            return names
    formulas = [word for word in title.split() if re.fullmatch(r"([A-Z][a-z]?\d{0,4})+", word)]
    parts = re.findall(r"([A-Z][a-z]?)(\d*)", " ".join(formulas))
    if len(parts) != len(counts) or not all(name in readings(name) for name, _ in parts):
        return None
    if len({int(digits or 1) / n for (_, digits), n in zip(parts, counts, strict=True)}) > 1:
        return None
    names = [name for name, _ in parts]
    warn(f"{path.name} names no elements, so they are taken from its title: {', '.join(names)}")
    return names
