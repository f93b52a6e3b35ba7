"""cp.x's .pos files: a line of step and time, then positions in bohr, with no elements."""

from collections.abc import Iterable
from functools import partial

from ase import Atoms

from koopnet.io.md.frame import Frame, Frames, check_whole, filled, vectors
from koopnet.numerics.units import BOHR


def split(lines: Iterable[str]) -> Frames:
    rows, step, count = list[str](), "0", 0
    for line in filled(lines):
        if len(words := line.split()) != 2 or not words[0].isdigit():
            rows.append(line)
            continue
        if rows:
            yield partial(_parse, step, rows, count := count or len(rows))
        rows, step = [], words[0]
    yield partial(_parse, step, rows, count or len(rows) or 1)


def _parse(step: str, rows: list[str], count: int) -> Frame:
    check_whole(rows, count)
    return Frame(Atoms(positions=BOHR * vectors(rows)), [""] * len(rows), unit=BOHR, step=int(step))
