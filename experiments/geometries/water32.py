"""Snapshots of 32 water molecules at 300 K from the flexible q-TIP4P/F potential.

The potential is that of Habershon, Markland and Manolopoulos, J. Chem. Phys. 131, 024501 (2009).
"""

import math

import numpy as np
import torch
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import Calculator, all_changes
from dynamics import sample
from scipy.spatial.transform import Rotation

SIDE = 9.81  # Å
MOLECULES = 32
KCAL = units.kcal / units.mol
SPLIT = 0.55  # Ewald parameter for that side, Å⁻¹: erfc is 1e-4 at half the cell


class QTip4pF(Calculator):
    """q-TIP4P/F in a cubic cell, for atoms in the order O, H, H."""

    implemented_properties = ("energy", "forces")

    def __init__(
        self, side: float = SIDE, molecules: int = MOLECULES, split: float = SPLIT
    ) -> None:
        super().__init__()
        self.side, self.split = side, split
        steps = torch.arange(-5, 6, dtype=torch.float64)
        k = torch.cartesian_prod(steps, steps, steps)
        k = k[len(k) // 2 + 1 :]  # one of each ±k
        self.k = 2 * math.pi / side * k[k.norm(dim=1) <= 5]
        k2 = self.k.square().sum(1)
        self.k_weights = 4 * math.pi / side**3 * torch.exp(-k2 / (4 * split**2)) / k2
        self.charges = 1.1128 * torch.tensor([-1, 0.5, 0.5], dtype=torch.float64).repeat(molecules)

    def calculate(
        self, atoms: Atoms, properties: object = None, system_changes: list[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        positions = torch.tensor(atoms.positions, requires_grad=True)
        oxygen, hydrogens = positions.view(-1, 3, 3).split([1, 2], dim=1)
        energy = intramolecular(hydrogens - oxygen) + self.intermolecular(positions)
        energy.backward()
        self.results = {"energy": energy.item(), "forces": -positions.grad.numpy()}

    def intermolecular(self, positions: torch.Tensor) -> torch.Tensor:
        oxygen, hydrogens = positions.view(-1, 3, 3).split([1, 2], dim=1)
        m_site = 0.73612 * oxygen + (1 - 0.73612) * hydrogens.mean(1, keepdim=True)
        sites = torch.cat([m_site, hydrogens], dim=1).view(-1, 3)
        return lennard_jones(oxygen[:, 0], self.side) + self.coulomb(sites)

    def coulomb(self, sites: torch.Tensor) -> torch.Tensor:
        i, j, r = pairs(sites, self.side)
        bonded = (i // 3 == j // 3).double()
        short = self.charges[i] * self.charges[j] * (torch.erfc(self.split * r) - bonded) / r
        phase = self.k @ sites.T
        long = self.k_weights * (
            (phase.cos() @ self.charges) ** 2 + (phase.sin() @ self.charges) ** 2
        )
        return units.Hartree * units.Bohr * (short.sum() + long.sum())


class Repeated(Calculator):
    """For a cell that is too small for the potential's cutoff, and so is taken eight times."""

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


def pairs(sites: torch.Tensor, side: float) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    i, j = torch.triu_indices(len(sites), len(sites), 1)
    d = sites[i] - sites[j]
    return i, j, (d - side * torch.round(d.detach() / side)).norm(dim=1)


def lennard_jones(oxygens: torch.Tensor, side: float) -> torch.Tensor:
    x = (3.1589 / pairs(oxygens, side)[2]) ** 6
    return 4 * 0.1852 * KCAL * (x * x - x).sum()


def intramolecular(bonds: torch.Tensor) -> torch.Tensor:
    x = 2.287 * (bonds.norm(dim=2) - 0.9419)
    angle = torch.cosine_similarity(bonds[:, 0], bonds[:, 1]).acos()
    stretch = 116.09 * (x**2 - x**3 + 7 / 12 * x**4).sum()
    return KCAL * (stretch + 87.85 / 2 * (angle - math.radians(107.4)).square().sum())


def lattice() -> Atoms:
    """Molecules turned at random on a face-centred lattice, which melts at once."""
    rng = np.random.default_rng(0)
    sites = [np.array(site) * SIDE / 4 for site in np.ndindex(4, 4, 4) if sum(site) % 2 == 0]
    water = molecule("H2O").positions
    positions = [site + Rotation.random(random_state=rng).apply(water) for site in sites]
    return Atoms("OH2" * MOLECULES, np.concatenate(positions), cell=[SIDE] * 3, pbc=True)


if __name__ == "__main__":
    atoms = lattice()
    # Masses do not enter classical averages, and heavier hydrogens allow a longer step.
    atoms.set_masses([10, 4, 4] * MOLECULES)
    atoms.calc = QTip4pF()
    sample("water32", atoms, 300, step_fs=1, settle_ps=15, spacing_ps=3, count=10)
