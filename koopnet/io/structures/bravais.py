"""The lattices that Quantum ESPRESSO numbers with ``ibrav``."""

import math
from collections.abc import Mapping

import numpy as np

from koopnet.io.structures.values import cell_of
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

# Twice the primitive vectors of the centred lattices, in units of the conventional ones.
_CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
# The celldm that give b/a and c/a, and the cosines of α, β and γ. With 0, that is not free.
_FREE = {
    (1, 2, 3, -3): (0, 0, 0, 0, 0),
    (4, 6, 7): (0, 3, 0, 0, 0),
    (5, -5): (0, 0, 4, 4, 4),
    (8, 9, -9, 91, 10, 11): (2, 3, 0, 0, 0),
    (12, 13): (2, 3, 0, 0, 4),
    (-12, -13): (2, 3, 0, 5, 0),
    (14,): (2, 3, 4, 5, 6),
}


def celldm_of(ibrav: float, given: Mapping[str, float]) -> dict[int, float]:
    """pw.x's celldm, from ``a``, ``b`` and ``c`` in Å, and ``cosab``, ``cosac`` and ``cosbc``."""
    a, first, last = given["a"], *(("cosbc", "cosab") if ibrav == 14 else ("cosab", "cosbc"))
    ratios = {index: given.get(name, 0) / a for index, name in ((2, "b"), (3, "c"))}
    cosines = {index: given.get(name, 0) for index, name in ((4, first), (5, "cosac"), (6, last))}
    return {1: a / BOHR} | ratios | cosines


def conventional_cell(ibrav: float, celldm: Mapping[int, float]) -> np.ndarray:
    """The conventional cell, (3, 3) in Å."""
    if not (free := next((free for kinds, free in _FREE.items() if ibrav in kinds), None)):
        raise KoopnetError(f"ibrav = {ibrav:g} is not one of Quantum ESPRESSO's lattices")
    for index in (1, *free[:2]):
        if index and celldm.get(index, 0) <= 0:
            raise KoopnetError(f"ibrav = {ibrav:g} needs celldm({index}) or {'ABC'[index - 1]}")
    cosines = [celldm.get(index, 0) if index else 0 for index in free[2:]]
    if max(map(abs, cosines)) >= 1:
        raise KoopnetError(f"ibrav = {ibrav:g} needs cosines between −1 and 1, not angles")
    angles = np.degrees(np.arccos([0, 0, -0.5] if ibrav == 4 else cosines))
    ratios = [celldm[index] if index else 1 for index in free[:2]]
    return BOHR * celldm[1] * cell_of([1, *ratios], angles.tolist())


def primitive_cell(ibrav: float, celldm: Mapping[int, float]) -> np.ndarray:
    """The primitive cell (3, 3) in Å, on the Cartesian axes that pw.x takes."""
    cell = conventional_cell(ibrav, celldm)
    if ibrav in _CENTRED:
        return np.array(_CENTRED[int(ibrav)]) / 2 @ cell
    if abs(ibrav) != 5:
        return cell
    cosine = celldm.get(4, 0)
    across, along = math.sqrt((1 - cosine) / 6), math.sqrt((1 + 2 * cosine) / 3)
    if ibrav == 5:  # the threefold axis is z
        x = math.sqrt(3) * across
        vectors = np.array([[x, -across, along], [0, 2 * across, along], [-x, -across, along]])
    else:  # it is (1, 1, 1)
        vectors = (along + math.sqrt(2) * across * (1 - 3 * np.eye(3))) / math.sqrt(3)
    return BOHR * celldm[1] * vectors
