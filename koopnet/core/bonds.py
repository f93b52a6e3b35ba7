"""Distances between atoms, measured against their covalent radii."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list

_NO_BONDS = (0, 2, 10, 18, 36, 54, 86)  # dummy atoms and rare gases
# In covalent distances. Real bonds lie between 0.7 (BaO) and 1.25 (F₂).
TOO_SHORT = 0.58
_SAMPLE = 500  # atoms
_REACH = 2.6  # covalent distances


def shortest_bond(atoms: Atoms) -> tuple[float, str]:
    """The least distance over the sum of covalent radii, about 1 for a bond, and its description.

    It is infinite if no atoms that bond come near one another.
    """
    bonding = atoms[~np.isin(atoms.numbers, _NO_BONDS)]
    if len(bonding) > _SAMPLE:  # neighbours, since a file may list one element after the other
        distances = np.linalg.norm(bonding.positions - bonding.positions[0], axis=1)
        bonding = bonding[distances.argsort()[:_SAMPLE]]
    radii = covalent_radii[bonding.numbers]
    if len(bonding) < 2:
        return np.inf, ""
    if not bonding.pbc.any():
        i, j = np.triu_indices(len(bonding), 1)
        distances = np.linalg.norm(bonding.positions[i] - bonding.positions[j], axis=1)
    else:
        i, j, distances = neighbor_list("ijd", bonding, _REACH * radii)
    ratios = distances / (radii[i] + radii[j])
    if len(ratios) == 0:
        return np.inf, ""
    k = ratios.argmin()
    return float(
        ratios[k]
    ), f"{bonding.symbols[i[k]]}–{bonding.symbols[j[k]]}, {distances[k]:.2f} Å"
