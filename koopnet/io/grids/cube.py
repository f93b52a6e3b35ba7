"""Gaussian cube files."""

import math
import re

import numpy as np
import torch
from ase import Atoms

from koopnet.core.bonds import shortest_bond
from koopnet.core.field import Field, repeats_end_planes
from koopnet.io.text import numbers, whole
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.limits import check_grid

_LINE = re.compile(r".*\n")
# A number with a full exponent, then one that the end of the file cuts off before its own.
_CUT_SHORT = re.compile(r"[Ee][+-]\d\d\s+-?\d[.\d]*([Ee][+-]?\d?)?\Z")


def parse_cube(text: str, length_unit: str = "auto") -> list[Field]:
    """One field, or several if the file interleaves orbitals."""
    lines = _LINE.finditer(text, _header_start(text))
    end = 0

    def row() -> np.ndarray:
        nonlocal end
        for line in lines:
            if len(values := numbers(line[0])):
                end = line.end()
                return values
        raise KoopnetError("truncated: it ends within the header")

    first, axes = row(), np.array([row() for _ in range(3)])
    (n_atoms,), counts = whole(first[:1]), whole(axes[:, 0])
    shape = [abs(count) for count in counts]
    check_grid(shape)
    # By convention the first count's sign gives the unit of every length.
    if counts[0] > 0 > min(counts):
        raise KoopnetError("the voxel counts differ in sign, so the unit of length is ambiguous")
    unit = {"auto": 1.0 if counts[0] < 0 else BOHR, "bohr": BOHR, "angstrom": 1.0}[length_unit]

    sites = [row() for _ in range(abs(n_atoms))]
    if any(len(site) not in (4, 5) or not 0 <= site[0] <= 118 for site in sites):
        raise KoopnetError(f"announces {abs(n_atoms)} atoms, but does not list as many")
    atoms = Atoms(
        whole(np.array([s[0] for s in sites])), unit * np.reshape([s[-3:] for s in sites], (-1, 3))
    )

    # Some programs write Å and do not say so. Read as bohr, the bonds are then far too short.
    if length_unit == "auto" and unit == BOHR and 0.7 * BOHR < shortest_bond(atoms)[0] < 0.66:
        raise KoopnetError(
            "its atoms are too close for lengths in bohr, which its header implies. "
            "Say which unit of length it has, as length_unit: angstrom or bohr."
        )

    if _CUT_SHORT.search(text[-80:]):
        raise KoopnetError("truncated within its last number")
    values = numbers(text[end:])
    n_fields = whole(first[4:])[0] if len(first) == 5 else 1
    if n_atoms < 0:  # a count and the orbitals' numbers come first
        (n_fields,) = whole(values[:1])
        values = values[1 + n_fields :]
    if n_fields < 1 or len(values) != n_fields * math.prod(shape):
        raise KoopnetError(
            f"holds {len(values)} values, and its header announces {n_fields * math.prod(shape)}"
        )
    grids = torch.from_numpy(values).view(*shape, n_fields).unbind(-1)
    # Points in the middles of the voxels have equal end planes in any mirror-symmetric cell.
    centered = np.allclose(2 * first[1:4], axes[:, 1:].sum(0), atol=1e-4)
    if not centered and all(map(repeats_end_planes, grids)):
        grids = tuple(grid[:-1, :-1, :-1] for grid in grids)
    cell = torch.tensor(unit * axes[:, 1:] * np.array(grids[0].shape)[:, None])
    return [
        Field(grid.contiguous(), cell, torch.tensor(unit * first[1:4]), atoms) for grid in grids
    ]


def _header_start(text: str) -> int:
    """Past the two comment lines, which may be blank, or stand among extra blank lines."""
    lines = [line for line, _ in zip(_LINE.finditer(text), range(40), strict=False)]
    filled = [(index, line) for index, line in enumerate(lines) if line[0].strip()]
    widths = [_count_numbers(line[0]) for _, line in filled]
    for position, (index, line) in enumerate(filled[:8]):
        if (
            index >= 2
            and widths[position] in (4, 5)
            and widths[position + 1 : position + 4] == [4] * 3
        ):
            return line.start()
    raise KoopnetError(
        "not a cube file: two comment lines must be followed by the origin and three axes, "
        "with decimal points"
    )


def _count_numbers(line: str) -> int:
    try:
        return len(numbers(line))
    except KoopnetError:
        return 0
