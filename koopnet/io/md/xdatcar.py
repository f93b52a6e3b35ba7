"""VASP's XDATCAR, whose header stands once or, if the cell changes, before every frame."""

import re
from collections.abc import Iterable
from functools import partial

import numpy as np
from ase import Atoms

from koopnet.core.errors import KoopnetError
from koopnet.io.md.frame import CutShort, Frame, Frames, check_whole, filled, take, vectors
from koopnet.io.text import numbers

_MARK = re.compile(r"(?i)\s*(direct|cartesian)")


def split(lines: Iterable[str]) -> Frames:
    rows, header, pending = filled(lines), list[str](), list[str]()
    for line in rows:
        if not _MARK.match(line) or (len(pending) < 5 and "config" not in line.lower()):
            pending.append(line)
            if len(pending) > 8:
                raise KoopnetError("not an XDATCAR: no 'Direct configuration' follows the header")
            continue
        header, pending = pending or header, []
        count = int(numbers(header[-1]).sum())
        yield partial(_parse, header, line, count, take(rows, count))
    if pending:
        yield _cut


def _cut() -> Frame:
    raise CutShort(0, 1)


def _parse(header: list[str], mark: str, count: int, rows: list[str]) -> Frame:
    check_whole(rows, count)
    counts, named = numbers(header[-1]).astype(int), header[-2].split()[0][0].isalpha()
    # VASP 4 names no elements, and VASP 6 may add the potential and a hash, as in Fe_pv/1a2b.
    names = [re.split("[_/]", word)[0] for word in header[-2].split()] if named else None
    *_, scale, a, b, c = header[: -2 if named else -1]
    cell, factor = vectors([a, b, c]), numbers(scale)
    if factor[0] < 0:  # the volume
        factor = (-factor[0] / abs(np.linalg.det(cell))) ** (1 / 3)
    positions = vectors(rows) @ (cell if "direct" in mark.lower() else np.eye(3))
    atoms = Atoms(positions=factor * positions, cell=factor * cell, pbc=True)
    labels = np.repeat(names or [str(i + 1) for i in range(len(counts))], counts).tolist()
    return Frame(atoms, labels, are_types=True)
