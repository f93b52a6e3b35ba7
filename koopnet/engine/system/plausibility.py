"""Geometries that can be computed, but are probably not what the user means."""

from collections.abc import Iterable

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull

from koopnet.core.bonds import TOO_SHORT, shortest_bond
from koopnet.runtime.errors import KoopnetError, warn

_AS_BOHR = 1.45, 2.45  # covalent distances: real bonds, if a bohr of 0.53 Å is taken for 1 Å
_DENSE = 0.03  # atoms in an Å³ of the box that the atoms span; liquid water has 0.1
_BOX_LIKE = 0.6  # of that box; a ball fills 0.52


def check_lengths(frames: Iterable[Atoms]) -> None:
    """Refuse frames of which not one has bonds of a usual length."""
    bonds = []
    for atoms in frames:
        bonds.append(shortest_bond(atoms))
        if not (bonds[-1][0] < TOO_SHORT or _AS_BOHR[0] < bonds[-1][0] < _AS_BOHR[1]):
            return
    ratio, bond = bonds[0]
    if ratio > 1:
        raise KoopnetError(
            f"even the shortest bond ({bond}) is {ratio:.1f} times the usual, as if lengths were "
            "in bohr. Set length_unit=bohr, or length_unit=angstrom if they are right."
        )
    raise KoopnetError(
        f"atoms overlap ({bond}), so the unit of length or the elements are probably wrong. "
        "Set length_unit=nm, angstrom or bohr, or set elements=."
    )


def check_lost_cell(atoms: Atoms) -> None:
    """Check that atoms without a cell have not lost one.

    A cluster can look like a liquid, so doubt only warns.
    """
    extent = np.ptp(atoms.positions, axis=0)
    if len(atoms) < 8 or extent.min() < 1.5 or len(atoms) / np.prod(extent + 1) < _DENSE:
        return
    radii = covalent_radii[atoms.numbers]
    bonded = atoms.get_all_distances() < 1.3 * (radii[:, None] + radii)
    pieces = connected_components(bonded)[0]
    if pieces < 4 and 1 in atoms.numbers:
        return
    loose_hydrogen = ((atoms.numbers == 1) & (bonded.sum(1) == 1)).any()
    filling = ConvexHull(atoms.positions, qhull_options="QJ").volume / np.prod(extent)
    message = (
        f"{atoms.get_chemical_formula()} has no cell, but looks like part of a liquid or solid. "
        "Give its cell as engine.cell=[a,b,c] or cells=FILE, or set engine.periodic=false."
    )
    if loose_hydrogen or (len(atoms) >= 48 and filling > _BOX_LIKE):
        raise KoopnetError(message)
    warn(message)
