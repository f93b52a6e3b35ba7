"""Cubic cells of other sizes with the potential, temperature and density of water32."""

import sys

import numpy as np
from ase import Atoms
from ase.build import molecule
from dynamics import sample
from scipy.spatial.transform import Rotation
from water32 import MOLECULES, SIDE, SPLIT, QTip4pF, Repeated

# Molecules: the lattice that they start on, as cubes along an edge and sites in each; snapshots.
SIMPLE, CENTRED = [(0, 0, 0)], [(0, 0, 0), (0.5, 0.5, 0.5)]
CELLS = {8: (2, SIMPLE, 10), 16: (2, CENTRED, 8), 64: (4, SIMPLE, 4), 128: (4, CENTRED, 3)}

for count in map(int, sys.argv[1:]) if sys.argv[1:] else CELLS:
    (cubes, basis, snapshots), rng = CELLS[count], np.random.default_rng(0)
    side, water = SIDE * (count / MOLECULES) ** (1 / 3), molecule("H2O").positions
    sites = [np.add(c, b) * side / cubes for c in np.ndindex(*[cubes] * 3) for b in basis]
    positions = [site + Rotation.random(random_state=rng).apply(water) for site in sites]
    atoms = Atoms("OH2" * count, np.concatenate(positions), cell=[side] * 3, pbc=True)
    atoms.set_masses([10, 4, 4] * count)
    repeats = 2 if count < MOLECULES else 1
    potential = QTip4pF(repeats * side, repeats**3 * count, SPLIT * SIDE / (repeats * side))
    atoms.calc = Repeated(potential) if repeats > 1 else potential
    spacing = 1 if repeats > 1 else 2
    sample(f"liquid{count}", atoms, 300, 1, settle_ps=8, spacing_ps=spacing, count=snapshots)
