"""One scalar field, as a grid file holds it."""

from dataclasses import dataclass

from ase import Atoms
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Field:
    """A field on a grid, whose point (i, j, k) lies at ``origin + (i/n1, j/n2, k/n3) @ cell``.

    Attributes:
        values: (n1, n2, n3), in the file's own unit, without any repeated end planes.
        cell: (3, 3) in Å, the box that the grid fills. It need not be the crystal's cell.
        origin: (3,) in Å.
        atoms: The atoms that the file lists, with the crystal's cell if the file gives one.
    """

    values: Tensor
    cell: Tensor
    origin: Tensor
    atoms: Atoms


def repeats_end_planes(values: Tensor, zeros: bool = False) -> bool:
    """Whether every axis ends with its first plane. Empty planes count only if ``zeros``."""
    for axis in range(3):
        first, last = values.select(axis, 0), values.select(axis, -1)
        size = first.abs().max()
        if (first - last).abs().max() > 1e-3 * size or not (zeros or size > 0):
            return False
    return min(values.shape) > 2 or zeros
