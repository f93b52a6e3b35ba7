"""Cells that stand in a file of their own."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase.cell import Cell

from koopnet.io.md.frame import filled, take, vectors
from koopnet.io.text import numbers, stream_lines
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import reading


def beside(path: Path) -> Path | None:
    """The file that CP2K or cp.x writes with this trajectory, if it is there."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name)
    cp2k, cp = re.sub(r"-pos-(\d+)\.\w+$", r"-\1.cell", name), re.sub(r"\.pos$", ".cel", name)
    others = [other + end for other in (cp2k, cp) if other != name for end in ("", ".gz")]
    return next((found for other in others if (found := path.with_name(other)).is_file()), None)


def read_cells(path: Path, wanted: Sequence[tuple[int, int | None]]) -> list[np.ndarray]:
    """The cell (3, 3) in Å of each (frame, step). Steps are matched if both files have them."""
    with reading(path, "file of cells"):
        frames, steps = ({key[part] for key in wanted} for part in (0, 1))
        by_frame, by_step, first, constant = {}, {}, None, True
        rows = filled(line.partition("#")[0] + "\n" for line in stream_lines(path))
        for index, row in enumerate(rows):
            step, cell = _entry(numbers(row), rows)
            first = cell if first is None else first
            constant = constant and np.array_equal(first, cell)
            if index in frames:
                by_frame[index] = step, cell
            if step in steps:
                by_step[step] = cell
        cells = []
        for frame, step in wanted:
            own, by_order = by_frame.get(frame, (None, None))
            found = by_step.get(step) if step is not None else None
            if found is None and (step is None or own is None):
                found = by_order
            if found is None and (first is None or not constant):
                raise KoopnetError(f"has no cell for frame {frame}" + f", step {step}" * bool(step))
            cells.append(_as_cell(first if found is None else found))
        return cells


def _entry(values: np.ndarray, rows: Iterator[str]) -> tuple[int | None, np.ndarray]:
    """The step, if it is given, and 3, 6 or 9 numbers in Å."""
    if len(values) in (11, 12):  # CP2K: the step, the time, three vectors and the volume
        return int(values[0]), values[2:11]
    if len(values) == 2:  # cp.x: the step and the time, and then three lines in bohr
        matrix = BOHR * vectors(take(rows, 3))
        if matrix.shape != (3, 3) or not np.allclose(matrix, matrix.T, atol=1e-6):
            raise KoopnetError(
                "cp.x's cell is cut short or skewed, and then does not say whether its vectors "
                "are rows or columns. Write nine numbers a line, in Å, and name that with cells=."
            )
        return int(values[0]), matrix.ravel()
    if len(values) not in (3, 6, 9):
        raise KoopnetError(
            f"a line has {len(values)} numbers. Expected CP2K's or cp.x's format, or one line a "
            "frame: three lengths, three lengths and angles, or three vectors."
        )
    return None, values


def _as_cell(values: np.ndarray | None) -> np.ndarray:
    assert values is not None
    return Cell.new(values.reshape(3, 3) if len(values) == 9 else values).array
