"""GROMACS' TRR. MDTraj cannot read one in which some frames hold only velocities or forces."""

import struct
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from ase import Atoms

from koopnet.io.md.frame import UNITS, Frame, Frames, cut_short
from koopnet.runtime.errors import KoopnetError

# A magic number and a name; the bytes of ten blocks; and the numbers of atoms, steps and energies.
_HEADER = struct.Struct(">i20x10i3i")
_MAGIC, _BOX, _POSITIONS = 1993, 2, 7


def split(path: Path) -> Frames:
    """The frames that have positions."""
    with path.open("rb") as file:
        while header := file.read(_HEADER.size):
            if len(header) < _HEADER.size:
                yield cut_short
                return
            magic, *sizes, count, _, _ = _HEADER.unpack(header)
            width = sizes[_BOX] // 9 or max(sizes[_POSITIONS:]) // max(1, 3 * count)
            if magic != _MAGIC or width not in (4, 8) or min(*sizes, count) < 0:
                raise KoopnetError("damaged, or not a TRR file")
            start = file.tell() + 2 * width  # after the time and λ
            if sizes[_POSITIONS]:
                yield partial(_read, file, start, sizes, f">f{width}")
            file.seek(start + sum(sizes))


def _read(file: IO[bytes], start: int, sizes: list[int], dtype: str) -> Frame:
    def block(index: int) -> np.ndarray:
        file.seek(start + sum(sizes[:index]))
        if len(data := file.read(sizes[index])) < sizes[index]:
            cut_short()
        return UNITS["nm"] * np.frombuffer(data, dtype).astype(float).reshape(-1, 3)

    atoms = Atoms(positions=block(_POSITIONS), cell=block(_BOX) if sizes[_BOX] else None)
    atoms.pbc = atoms.cell.rank == 3
    return Frame(atoms, [""] * len(atoms), unit=UNITS["nm"])
