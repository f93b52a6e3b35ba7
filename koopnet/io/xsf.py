"""XCrySDen's XSF files."""

import math
import re

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.field import Field
from koopnet.core.limits import check_grid
from koopnet.io.text import numbers, whole

GRID_START = re.compile(r"^[ \t]*(?:BEGIN_)?DATAGRID_?3D.*$", re.IGNORECASE | re.MULTILINE)
_GRID_END = re.compile(r"END_DATAGRID", re.IGNORECASE)


def parse_xsf(text: str) -> list[Field]:
    """One field for each three-dimensional data grid."""
    text = re.sub(r"#.*", "", text)
    header, *grids = GRID_START.split(text)
    if not grids:
        raise KoopnetError("holds no DATAGRID_3D")
    atoms = _structure([line.split() for line in header.upper().split("\n") if line.strip()])
    return [_grid(grid, atoms) for grid in grids]


def _structure(lines: list[list[str]]) -> Atoms:
    after = {words[0]: lines[index + 1 :] for index, words in enumerate(lines)}
    sites = []
    if "PRIMCOORD" in after:
        sites = after["PRIMCOORD"][1:][: int(after["PRIMCOORD"][0][0])]
    for words in [] if sites else after.get("ATOMS", []):
        if len(words) < 2:
            break
        sites.append(words)
    atoms = Atoms(
        [int(site[0]) if site[0].isdigit() else site[0].capitalize() for site in sites],
        np.reshape([numbers(" ".join(site[1:]))[:3] for site in sites], (-1, 3)),
    )
    if "PRIMVEC" in after:
        atoms.cell = np.array([numbers(" ".join(words)) for words in after["PRIMVEC"][:3]])
        atoms.pbc = True
    return atoms


def _grid(text: str, atoms: Atoms) -> Field:
    if not (end := _GRID_END.search(text)):
        raise KoopnetError("truncated: END_DATAGRID_3D is missing")
    data = numbers(text[: end.start()])
    shape = whole(data[:3])
    check_grid(shape)
    if len(data) - 15 != math.prod(shape) or min(shape) < 2:
        raise KoopnetError(f"holds {len(data) - 15} values for a {'×'.join(map(str, shape))} grid")
    origin, span = data[3:6], data[6:15].reshape(3, 3)
    values = torch.from_numpy(data[15:]).view(shape[::-1]).permute(2, 1, 0)

    cell = np.empty((3, 3))
    for axis, n in enumerate(shape):
        count = n - _repeats_first_plane(span[axis], atoms, values.movedim(axis, 0))
        values = values.narrow(axis, 0, count)
        cell[axis] = span[axis] * count / (n - 1)
    return Field(values.contiguous(), torch.tensor(cell), torch.tensor(origin), atoms)


def _repeats_first_plane(span: np.ndarray, atoms: Atoms, planes: Tensor) -> bool:
    """pp.x spans a whole lattice vector, and so repeats a plane. Wannier90 stops a step short."""
    if atoms.cell.rank < 3:
        return bool(planes[0].any()) and planes[0].equal(planes[-1])
    multiples = atoms.cell.scaled_positions(span)
    return bool(
        np.abs(multiples - multiples.round()).max() < 0.1 / len(planes) and multiples.round().any()
    )
