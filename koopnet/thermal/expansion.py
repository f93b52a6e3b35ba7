"""The strain that gives a crystal the lattice constants of another temperature."""

from collections.abc import Iterator, Sequence

import numpy as np
import spglib
from ase import Atoms
from scipy.optimize import linear_sum_assignment

from koopnet.engine.preparation import SYMPREC
from koopnet.engine.system.symmetry import Symmetry, call_spglib
from koopnet.runtime.errors import KoopnetError
from koopnet.thermal.sites import MOST_STRAIN

_PARALLEL = 0.999  # a cosine


def stretch(primitive: Atoms, given: Atoms, constants: Sequence[float]) -> np.ndarray:
    """The strain (3, 3) that gives the conventional cell these ``constants``: a, or a, b and c.

    The axes are in the order of the user's cell, which is ``given``. If the constants fit only the
    standard order, or keep the symmetry only in that, then they are taken in that.
    """
    cells, stretches = list(_conventional_cells(primitive, given)), []
    for vectors in cells:
        ratios = constants / np.linalg.norm(vectors, axis=1)[: len(constants)]
        if np.abs(ratios - 1).max() <= MOST_STRAIN:
            stretches.append(np.linalg.solve(vectors, ratios[:, None] * vectors))
    if not stretches:
        own = ", ".join(f"{length:.3f}" for length in np.linalg.norm(cells[0], axis=1))
        raise KoopnetError(
            f"lattice_constants has {constants}, which is over {MOST_STRAIN:.0%} from the "
            f"conventional cell's ({own} Å)"
        )
    turns = Symmetry.of(primitive).cartesian.numpy()
    symmetric = (one for one in stretches if np.allclose(turns @ one, one @ turns, atol=1e-4))
    return next(symmetric, stretches[0])


def _conventional_cells(primitive: Atoms, given: Atoms) -> Iterator[np.ndarray]:
    """The conventional cells as three rows each, with the likeliest to be meant first."""
    found = call_spglib(spglib.get_symmetry_dataset, primitive, symprec=SYMPREC)
    standard = found.std_lattice @ found.std_rotation_matrix
    # Only the two lowest crystal systems leave a choice of conventional cells.
    if found.number <= 15 and len(given) == len(found.std_types) and given.cell.rank == 3:
        steps = (given.cell.array @ np.linalg.inv(primitive.cell.array)).round()
        yield steps @ primitive.cell.array
    for axes in (given.cell.array, np.eye(3)):
        cosines = np.abs(_directions(axes) @ _directions(standard).T)
        if (cosines.max(1) > _PARALLEL).sum() >= 2:
            yield standard[linear_sum_assignment(-cosines)[1]]
            break
    yield standard


def _directions(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-12)
