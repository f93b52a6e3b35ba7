"""PDB files of one frame or many. A CRYST1 record holds until the next."""

import re
from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import numpy as np
from ase import Atoms

from koopnet.io.md import ipi
from koopnet.io.md.frame import CutShort, Frame, Frames
from koopnet.io.text import numbers
from koopnet.runtime.errors import KoopnetError


def split(lines: Iterable[str]) -> Frames:
    rows, crystal, title, size = list[str](), "", "", 0
    for line in lines:
        record = line[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            rows.append(line)
        elif rows and record.startswith(("END", "MODEL", "CRYST1", "TITLE")):
            yield partial(_parse, rows, crystal, title, 0)
            rows, size = [], len(rows)
        if record == "CRYST1":
            crystal = line
        elif record.startswith(("TITLE", "REMARK")):
            title = line if "{" in line or record.startswith("TITLE") or "tep" in line else title
    if rows:  # with no END, which the frames before it had
        yield partial(_parse, rows, crystal, title, size)


def _parse(rows: list[str], crystal: str, title: str, expected: int) -> Frame:
    whole = [row for row in rows if len(row.rstrip()) >= 54]
    if len(whole) < len(rows) and rows[-1] in whole:
        raise KoopnetError("an ATOM record is too short. PDB needs its fixed columns.")
    if len(whole) < max(expected, len(rows)):
        raise CutShort(len(whole), max(expected, len(rows)))
    for row in rows:
        # MD codes that do not use the column fill it with zeros.
        if row[16] != " " or any(0 < value < 0.99 for value in numbers(row[54:60])):
            raise KoopnetError(
                f"atom {row[6:11].strip()} has a partial occupancy or a second place. "
                "Choose one ordered arrangement."
            )
    unit, cell_unit = ipi.units(title) or (1.0, 1.0)
    positions = [[numbers(row[at : at + 8]).item() for at in (30, 38, 46)] for row in rows]
    atoms = Atoms(positions=unit * np.array(positions))
    charges = [re.fullmatch(r"(\d)([-+])", row[78:80]) for row in rows]
    if any(charges):
        atoms.set_initial_charges([int(c[2] + c[1]) if c else 0 for c in charges])
    if crystal:
        _set_cell(atoms, crystal, cell_unit)
    elements = [row[76:78].strip().capitalize() for row in rows]
    names = [
        e if e.isalpha() else row[12:16].strip() for e, row in zip(elements, rows, strict=True)
    ]
    residues = [(row[17:27], row[17:21].strip()) for row in rows]
    step = re.search(r"Step\s+(\d+),", title)  # CP2K's
    number = int(step[1]) if step else None
    return Frame(atoms, names, residues, unit=unit, step=number, letters=_letters(rows))


def _letters(rows: list[str]) -> list[int] | None:
    """A symbol of one letter starts in column 14, and one of two in 13, as do names of four."""
    names = [row[12:16] for row in rows]
    if any(re.fullmatch(r"[A-Z]\d* *|  .*", name) and name[3] == " " for name in names):
        return None  # its names are aligned in some other way
    return [1 if not name[0].isalpha() else 2 * (name[3] == " ") for name in names]


def _set_cell(atoms: Atoms, record: str, unit: float) -> None:
    columns = (6, 15, 24, 33, 40, 47, 54)
    values = np.array([numbers(record[a:b]).item() for a, b in pairwise(columns)])
    if (values[:3] <= 1).all():  # the standard's way of saying that there is none
        return
    if (group := record[55:66].strip()) and group.replace(" ", "").upper() not in ("P1", "P11"):
        raise KoopnetError(
            f"its space group is {group}, so it lists only the asymmetric unit. Expand it to the "
            "whole cell, or write P 1 in CRYST1 if it is whole."
        )
    atoms.cell, atoms.pbc = [*(unit * values[:3]), *values[3:]], True
