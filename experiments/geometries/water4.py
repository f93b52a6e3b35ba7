"""Snapshots of 4 waters at liquid density, in the cell of h2o-liquid.xyz, from q-TIP4P/F."""

import ase.io
from dynamics import FOLDER, sample
from water32 import QTip4pF, Repeated

atoms = ase.io.read(FOLDER / "h2o-liquid.xyz", 0)
for oxygen in range(0, len(atoms), 3):  # the potential takes whole molecules
    bonds = atoms.get_distances(oxygen, [oxygen + 1, oxygen + 2], mic=True, vector=True)
    atoms.positions[oxygen + 1 : oxygen + 3] = atoms.positions[oxygen] + bonds
atoms.set_masses([10, 4, 4] * 4)
atoms.calc = Repeated(QTip4pF(2 * atoms.cell[0, 0]))
sample("water4", atoms, 300, step_fs=1, settle_ps=1, spacing_ps=0.5, count=20)
