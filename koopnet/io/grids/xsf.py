"""XCrySDen's XSF files."""

import math
import re

import numpy as np
import torch
from ase import Atoms

from koopnet.core.field import Field, repeats_end_planes
from koopnet.io.labels import elements_of, without_isotopes
from koopnet.io.text import numbers, whole
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.limits import check_grid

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
        without_isotopes(elements_of([site[0] for site in sites], given={"0": "X", "X": "X"})),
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

    ends = repeats_end_planes(values, zeros=atoms.cell.rank == 3)
    cell = np.empty((3, 3))
    for axis, n in enumerate(shape):
        # The standard spans a lattice vector and repeats a plane, as pp.x does. Wannier90 stops a
        # step short, and some programs give the whole vector but leave the plane out.
        whole_vector = _is_lattice_vector(span[axis], atoms, n) if atoms.cell.rank == 3 else ends
        values = values.narrow(axis, 0, n - (whole_vector and ends))
        cell[axis] = span[axis] if whole_vector else span[axis] * n / (n - 1)
    return _along_lattice(Field(values, torch.tensor(cell), torch.tensor(origin), atoms))


def _is_lattice_vector(span: np.ndarray, atoms: Atoms, points: int) -> bool:
    multiples = atoms.cell.scaled_positions(span)
    return bool(
        np.abs(multiples - multiples.round()).max() < 0.1 / points and multiples.round().any()
    )


def _along_lattice(field: Field) -> Field:
    """The field with its axes in the lattice vectors' order and direction, if they follow those."""
    values, cell, origin = field.values, field.cell.clone(), field.origin
    if field.atoms.cell.rank == 3:
        multiples = torch.tensor(field.atoms.cell.scaled_positions(cell.numpy()))
        order = multiples.abs().argmax(0)
        if (multiples.abs() > 1e-3).sum() == 3 and len(order.unique()) == 3:
            for axis in (multiples.sum(1) < 0).nonzero()[:, 0].tolist():
                origin = origin + cell[axis] * (1 - 1 / values.shape[axis])
                values, cell[axis] = values.flip(axis), -cell[axis]
            values, cell = values.permute(*order.tolist()), cell[order]
    return Field(values.contiguous(), cell, origin, field.atoms)
