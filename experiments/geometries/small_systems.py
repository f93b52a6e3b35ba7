"""Ice XI, water molecules cut from the liquid, and three acenes."""

import math

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from dynamics import FOLDER


def ice_xi(seed: int) -> Atoms:
    """16 molecules of ideal ferroelectric ice Ih, with every atom displaced at random.

    Each oxygen gives one hydrogen bond along +c and one within its bilayer, or else two within it.
    """
    oxygens = bulk("OO", "wurtzite", a=4.497, c=7.324, u=3 / 8, orthorhombic=True).repeat((2, 1, 1))
    i, _, bonds = neighbor_list("ijD", oxygens, 3.0)
    positions = []
    for index, site in enumerate(oxygens.positions):
        own = bonds[i == index] / np.linalg.norm(bonds[i == index], axis=1)[:, None]
        in_plane = np.abs(own[:, 0]) < 0.01  # in the mirror plane: the bond along c, and one more
        donated = own[in_plane] if own[:, 2].max() > 0.99 else own[~in_plane]
        positions += [site, *(site + 0.98 * donated)]
    atoms = Atoms("OH2" * len(oxygens), positions, cell=oxygens.cell, pbc=True)
    widths = np.where(atoms.numbers == 1, 0.04, 0.02)[:, None]  # Å
    rng = np.random.default_rng(seed)
    whole_molecule = rng.normal(0, 0.07, (len(oxygens), 3)).repeat(3, axis=0)
    atoms.positions += whole_molecule + widths * rng.normal(size=(len(atoms), 3))
    return atoms


def molecules() -> list[Atoms]:
    """The 40 molecules of five test snapshots of the bundled liquid."""
    frames = ase.io.read(FOLDER / "water8.xyz", "10:15")
    return [
        Atoms("OH2", frame.positions[i : i + 3])
        for frame in frames
        for i in range(0, len(frame), 3)
    ]


def acene(rings: int) -> Atoms:
    """Regular hexagons, with C-C 1.40 Å and C-H 1.09 Å."""
    directions = [
        np.array([math.sin(k * math.pi / 3), math.cos(k * math.pi / 3), 0]) for k in range(6)
    ]
    corners: dict[tuple[float, ...], list[np.ndarray]] = {}
    for ring in range(rings):
        for direction in directions:
            corner = 1.40 * (direction + np.array([ring * math.sqrt(3), 0, 0]))
            corners.setdefault(tuple(corner.round(5)), []).append(direction)
    hydrogens = [
        corner + 1.09 * outward[0] for corner, outward in corners.items() if len(outward) == 1
    ]
    return Atoms(f"C{len(corners)}H{len(hydrogens)}", [*corners, *hydrogens])


if __name__ == "__main__":
    ase.io.write(FOLDER / "ice-xi.xyz", [ice_xi(seed) for seed in range(3)])
    ase.io.write(FOLDER / "molecules.xyz", molecules())
    ase.io.write(FOLDER / "acenes.xyz", [acene(rings) for rings in (1, 2, 3)])
