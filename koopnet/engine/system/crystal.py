"""A crystal's primitive cell, and the supercell that is also its mesh of k-points."""

import itertools
import math

import numpy as np
import spglib
import torch
from ase import Atoms
from ase.geometry import minkowski_reduce

from koopnet.engine.system.symmetry import Symmetry, call_spglib, species_of
from koopnet.numerics.grid import shortest_vector
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.errors import check_number

_SKEWED = 1.3  # the product of a cell's lengths over the least possible


def primitive_cell(atoms: Atoms, symprec: float) -> Atoms:
    """The primitive cell, with its atoms moved by up to ``symprec`` Å to exact symmetry.

    It keeps the user's Cartesian axes, and the lattice vectors too if they are primitive and short.
    Atoms with unlike moments are not equivalent, so an antiferromagnet keeps its magnetic cell.
    """
    check_number("symprec", symprec, 1e-6, 0.5)
    found = call_spglib(spglib.get_symmetry_dataset, atoms, symprec=symprec)
    vectors, positions, species = call_spglib(
        spglib.standardize_cell, atoms, to_primitive=True, symprec=symprec
    )
    vectors = vectors @ found.std_rotation_matrix
    numbers, moments = species_of(atoms)[1][species - 1].T
    primitive = Atoms(numbers.astype(int), scaled_positions=positions, cell=vectors, pbc=True)
    if moments.any():
        primitive.set_initial_magnetic_moments(moments)
    shortest = minkowski_reduce(vectors)[0]
    choices = [vectors, shortest]
    if len(primitive) == len(atoms):
        choices.insert(0, (atoms.cell.array @ np.linalg.inv(vectors)).round() @ vectors)
    limit = _SKEWED * np.linalg.norm(shortest, axis=1).prod()
    primitive.set_cell(next(c for c in choices if np.linalg.norm(c, axis=1).prod() < limit))
    primitive.wrap()
    return primitive


def supercell_of_width(symmetry: Symmetry, width: float) -> Supercell:
    """The smallest that keeps the symmetry, and has no lattice vector shorter than ``width`` Å."""
    least = [math.ceil(width / a - 1e-6) for a in symmetry.cell.norm(dim=1).tolist()]
    sizes = itertools.product(*(range(n, max(least) + 4) for n in least))
    for supercell in sorted(map(Supercell, sizes), key=len):
        cell = torch.tensor(supercell.repeats)[:, None] * symmetry.cell
        symmetric = len(symmetry.keeping(supercell)) == len(symmetry)
        if symmetric and shortest_vector(cell) > width - 1e-4:
            return supercell
    return Supercell((math.ceil(width / shortest_vector(symmetry.cell)),) * 3)
