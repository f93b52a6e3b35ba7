"""GROMACS's .gro files, in nm."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from ase import Atoms

from koopnet.io.md.frame import CutShort, Frame, Frames, atom_count, filled, take
from koopnet.io.text import numbers
from koopnet.runtime.errors import KoopnetError


def split(lines: Iterable[str]) -> Frames:
    rows = filled(lines)
    while head := take(rows, 1):
        # The title may be blank, and is then gone. One that is a number has no atom after it.
        head += [] if head[0].strip().isdigit() else take(rows, 1)
        after = take(rows, 1)
        if after and len(head) == 1 and after[0].strip().isdigit():
            head, after = after, take(rows, 1)
        count = atom_count(head[-1]) if after else 1
        yield partial(_parse, count, after + take(rows, count))


def _parse(count: int, rows: list[str]) -> Frame:
    if len(rows) <= count:
        raise CutShort(max(0, len(rows) - 1), count)
    *sites, last = rows
    # The columns are as wide as the decimal points are apart.
    first = sites[0].index(".", 20)
    width = sites[0].index(".", first + 1) - first
    starts = range(20, 20 + 3 * width, width)
    positions = [[numbers(row[at : at + width]).item() for at in starts] for row in sites]
    box = numbers(last)
    decimals = {len(word.partition(".")[2]) for word in last.split()}
    if len(box) not in (3, 9) or (len(decimals) > 1 and not last.endswith("\n")):
        raise KoopnetError(
            "its box is cut short or damaged. If it is the last frame, set frames=:-1."
        )
    cell = np.diag(box[:3])
    if len(box) == 9:
        cell[~np.eye(3, dtype=bool)] = box[3:]
    atoms = Atoms(positions=10 * np.array(positions), cell=10 * cell, pbc=cell.any())
    residues = [(row[:10], row[5:10].strip()) for row in sites]
    return Frame(atoms, [row[10:15].strip() for row in sites], residues, unit=10.0)
