"""Which site of the perfect crystal each atom of a user's supercell belongs to.

The supercell may have any shape, orientation and origin, and its atoms any order.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from koopnet.core.material import Material, spacing_of
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.numerics.grid import reduced, volume
from koopnet.numerics.products import nearest_unitary
from koopnet.numerics.supercell import Tiling
from koopnet.runtime.errors import KoopnetError

MOST_STRAIN = 0.06
MELTED = 0.3  # of the atoms' spacing; a perovskite's root mean square displacement reaches 0.25


class Match(NamedTuple):
    """A supercell, as a snapshot of the crystal.

    Attributes:
        tiling: Its shape.
        order: (atoms,), the atom on each site of :meth:`Tiling.of`.
        rotation: (3, 3), which takes its row vectors to the crystal's axes.
        atoms: Those in that order and in those axes, with no common drift.
        distance: Their root mean square displacement, in units of their spacing.
    """

    tiling: Tiling
    order: Tensor
    rotation: Tensor
    atoms: Atoms
    distance: float


def match(atoms: Atoms, crystal: System, tiling: Tiling | None = None) -> Match:
    """The best match of a frame to the crystal, which must have the ``tiling`` if that is given."""
    primitive, count = crystal.atoms, len(atoms) // len(crystal.atoms)
    if atoms.cell.rank < 3 or not np.isfinite(atoms.positions).all():
        raise KoopnetError("it has no cell, or positions that are not finite")
    if sorted(atoms.numbers) != sorted(np.tile(primitive.numbers, count)):
        formulas = (one.get_chemical_formula() for one in (atoms, primitive))
        raise KoopnetError("{} is no supercell of the structure, {}".format(*formulas))
    cell = reduced(torch.tensor(atoms.cell.array))
    matrices = list(_matrices(cell, crystal.symmetry, count, tiling))
    if not matrices:
        shape = "any supercell of the structure" if tiling is None else f"the supercell {tiling}"
        raise KoopnetError(
            f"its cell ({Material.of(Atoms(atoms, pbc=True)).cell_text}) is not within "
            f"{MOST_STRAIN:.0%} of {shape}. Check that it is the same phase, and its unit."
        )
    found = (_placed(atoms, primitive, cell, m, tiling or Tiling(m)) for m in matrices)
    best = min(itertools.chain(*found), key=lambda one: round(one.distance, 6))
    if best.distance > MELTED:
        raise KoopnetError(
            f"its atoms are {best.distance:.0%} of their spacing from the structure's sites, so it "
            "is another phase, or has melted. For such a system, use koopnet run."
        )
    return best


def site_masses(given: Atoms, crystal: System) -> np.ndarray:
    """The primitive cell's masses (atoms,), each the mean over that site in the ``given`` cell."""
    masses, numbers = given.get_masses(), given.numbers
    if all(np.ptp(masses[numbers == z]) == 0 for z in set(numbers)):
        return np.array([masses[numbers == z][0] for z in crystal.atoms.numbers])
    return masses[match(given, crystal).order].reshape(-1, len(crystal.atoms)).mean(0)


def _matrices(
    cell: Tensor, symmetry: Symmetry, count: int, tiling: Tiling | None
) -> Iterator[Tensor]:
    """The inequivalent ways to write a ``cell`` in the crystal's, with the least turned first."""
    lattice, lengths = symmetry.cell, cell.norm(dim=1)
    swollen = (volume(cell) / (count * volume(lattice))) ** (1 / 3)
    if abs(swollen - 1) > MOST_STRAIN or (tiling is not None and len(tiling) != count):
        return
    reach = ((1 + MOST_STRAIN) * lengths.max() * lattice.inverse().norm(dim=0)).ceil().tolist()
    steps = torch.cartesian_prod(*(torch.arange(-n, n + 1).double() for n in reach))
    if tiling is not None:
        steps = steps[tiling.index(steps) == tiling.index(torch.zeros(3))]
    a, b, c = (steps[((steps @ lattice).norm(dim=1) / x - 1).abs() < MOST_STRAIN] for x in lengths)
    cosines = (a @ lattice @ (b @ lattice).T - cell[0] @ cell[1]) / (lengths[0] * lengths[1])
    i, j = (cosines.abs() < 2.5 * MOST_STRAIN).nonzero().T
    pair, third = ((torch.linalg.cross(a[i], b[j]) @ c.T).abs() == count).nonzero().T
    matrices = torch.stack([a[i[pair]], b[j[pair]], c[third]], dim=1)
    deformations = torch.linalg.solve(matrices @ lattice, cell.expand_as(matrices))
    mild = ((torch.linalg.svdvals(deformations) - 1).abs() < MOST_STRAIN).all(1)
    left = matrices[mild][(deformations[mild] - torch.eye(3)).norm(dim=(1, 2)).argsort()]
    while len(left):
        yield left[0]
        left = left[~(left[:, None] == left[0] @ symmetry.rotations.mT).flatten(2).all(2).any(1)]


def _placed(
    atoms: Atoms, primitive: Atoms, cell: Tensor, matrix: Tensor, tiling: Tiling
) -> Iterator[Match]:
    """The placement for each origin that puts an atom of the rarest element on one of its sites."""
    ideal, lattice = tiling.of(primitive), matrix @ torch.tensor(primitive.cell.array)
    sites = torch.tensor(ideal.positions) @ lattice.inverse()
    fractions = torch.tensor(atoms.positions) @ cell.inverse()
    rotation = nearest_unitary(deformation := lattice.inverse() @ cell).T
    stretch = (deformation @ rotation).numpy()
    rarest = min(sorted(set(primitive.numbers)), key=list(primitive.numbers).count)
    foreign = 1e6 * (ideal.numbers[:, None] != atoms.numbers)
    for site in np.flatnonzero(primitive.numbers == rarest):
        drift = fractions[np.argmax(atoms.numbers == rarest)] - sites[site]
        for _ in range(2):
            offsets = fractions - drift - sites[:, None]
            offsets -= offsets.round()
            costs = (offsets @ lattice).square().sum(2).numpy() + foreign
            rows, order = map(torch.from_numpy, linear_sum_assignment(costs))
            drift = drift + (moves := offsets[rows, order]).mean(0)
        moves = (moves - moves.mean(0)) @ lattice
        positions = (ideal.positions + moves.numpy()) @ stretch
        placed = Atoms(ideal.numbers, positions, cell=ideal.cell.array @ stretch, pbc=True)
        distance = float(moves.square().sum(1).mean().sqrt()) / spacing_of(primitive)
        yield Match(tiling, order, rotation, placed, distance)
