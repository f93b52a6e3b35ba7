"""Snapshots of 4 waters at liquid density, in the cell of h2o-liquid.xyz, from q-TIP4P/F."""

import ase.io
import water32
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from dynamics import FOLDER, sample


class Repeated(Calculator):
    """The cell is too small for the potential's cutoff, so it is taken eight times."""

    implemented_properties = ("energy", "forces")

    def __init__(self, inner: Calculator) -> None:
        super().__init__()
        self.inner = inner

    def calculate(
        self, atoms: Atoms, properties: object = None, system_changes: list[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.inner.calculate(atoms.repeat(2))
        energy, forces = (self.inner.results[key] for key in self.implemented_properties)
        self.results = {"energy": energy / 8, "forces": forces.reshape(8, -1, 3).mean(0)}


atoms = ase.io.read(FOLDER / "h2o-liquid.xyz", 0)
for oxygen in range(0, len(atoms), 3):  # the potential takes whole molecules
    bonds = atoms.get_distances(oxygen, [oxygen + 1, oxygen + 2], mic=True, vector=True)
    atoms.positions[oxygen + 1 : oxygen + 3] = atoms.positions[oxygen] + bonds
water32.SIDE = 2 * atoms.cell[0, 0]
atoms.set_masses([10, 4, 4] * 4)
atoms.calc = Repeated(water32.QTip4pF())
sample("water4", atoms, 300, step_fs=1, settle_ps=1, spacing_ps=0.5, count=20)
