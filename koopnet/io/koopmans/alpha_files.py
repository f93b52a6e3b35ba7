"""The alpha files of kcp.x and kcw.x: a count, and then lines of ``index alpha 1.0``."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from koopnet.core.snapshot import check_alphas
from koopnet.io.text import numbers, read_text, whole
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import reading, write_atomically

NAMES = {True: "file_alpharef.txt", False: "file_alpharef_empty.txt"}  # by filling


def read_alpha_file(path: Path) -> Tensor:
    with reading(path, "alpha file"):
        lines = [line.partition("#")[0] for line in read_text(path).split("\n")]
        rows = [row for row in map(numbers, lines) if len(row)]
        if not rows or len(rows[0]) != 1:
            raise KoopnetError("must start with the number of screening parameters")
        (count,), rows = whole(rows[0]), rows[1:]
        if len(rows) != count:
            raise KoopnetError(f"announces {count} screening parameters, and lists {len(rows)}")
        if any(len(row) != 3 for row in rows):
            raise KoopnetError("truncated or damaged: each line must read 'index alpha 1.0'")
        rows.sort(key=lambda row: row[0])
        if [row[0] for row in rows] != list(range(1, count + 1)):
            raise KoopnetError(f"its indices must run from 1 to {count}")
        alphas = torch.tensor([row[1] for row in rows], dtype=torch.float64)
        check_alphas(alphas, path)
        return alphas


def read_alphas(folder: Path, occupied: Tensor) -> Tensor:
    """The α (n,) in the order of ``occupied``, which lists the orbitals of both spins."""
    alphas = torch.empty(len(occupied), dtype=torch.float64)
    for filling, name in NAMES.items():
        if count := int((occupied == filling).sum()):
            values = read_alpha_file(folder / name)
            if len(values) != count:
                raise KoopnetError(f"{folder / name}: {len(values)} values for {count} orbitals")
            alphas[occupied == filling] = values
    return alphas


def write_alphas(folder: Path, alphas: Tensor, occupied: Tensor, spin: Tensor) -> None:
    """kcp.x always takes two spin channels, so a single one is written twice."""
    for filling, name in NAMES.items():
        values = alphas[occupied == filling].tolist() * (1 if spin.any() else 2)
        write_atomically(folder / name, alpha_text(values))


def write_kcw_alphas(
    folder: Path, alphas: Tensor, occupied: Tensor, spin: Tensor, cells: int
) -> None:
    """kcw.x takes one file for each spin, with both fillings of the first of the ``cells``."""
    for own in spin.unique().tolist():
        blocks = [alphas[(spin == own) & (occupied == filling)] for filling in NAMES]
        first = torch.cat([block[: len(block) // cells] for block in blocks])
        inner = folder / f"spin_{own + 1}" if spin.any() else folder
        write_atomically(inner / NAMES[True], alpha_text(first.tolist()))


def alpha_text(values: Sequence[float]) -> str:
    lines = [f"{index} {value!r} 1.0\n" for index, value in enumerate(values, start=1)]
    return f"{len(values)}\n" + "".join(lines)
