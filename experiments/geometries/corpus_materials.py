"""The corpus' geometries.

The molecules are those of the G2 set (Curtiss et al., J. Chem. Phys. 106, 1063), as ASE ships them.
"""

import itertools
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.build import make_supercell
from ase.collections import g2
from ase.data import covalent_radii, vdw_radii
from ase.geometry import minkowski_reduce
from ase.neighborlist import neighbor_list
from scipy.spatial.transform import Rotation

from experiments.geometries.corpus_crystals import crystals, magnets

HERE = Path(__file__).parent
# Å³ for each molecule of a solid with one in its cell, or of a liquid.
MOLECULAR_SOLIDS = {
    "H2O": 33, "NH3": 36, "CH4": 50, "HCl": 42, "N2": 45, "CO2": 46, "SH2": 50, "C2H2": 54,
    "HCN": 46, "PH3": 62, "H2": 36, "H2CO": 46, "HF": 25, "C2H4": 62,
}  # fmt: skip
LIQUIDS = {"NH3": (6, 41), "CH4": (4, 60), "HCl": (8, 50), "CH3OH": (3, 66), "SH2": (6, 58)}
# G2 molecules with one element replaced, and their size scaled by the covalent radii.
HEAVIER = {
    "HCl": ("Cl", "Br I"), "SH2": ("S", "Se Te"), "PH3": ("P", "As Sb"), "SiH4": ("Si", "Ge Sn"),
    "Cl2": ("Cl", "Br I"), "CH3Cl": ("Cl", "Br I"), "LiF": ("Li", "K Rb"), "SiO": ("Si", "Ge Pb"),
    "AlCl3": ("Al", "Ga In"), "SiCl4": ("Si", "Ti"), "CS2": ("S", "Se"),
    "LiH": ("Li", "Cu Ag Au"), "NaCl": ("Na", "Cs Tl"),
}  # fmt: skip


class Form(NamedTuple):
    """One geometry of a material. With a ``width`` in Å for its supercell, it is a crystal."""

    material: str
    name: str
    atoms: Atoms
    width: float | None = None


def forms() -> Iterator[Form]:
    """Every material comes once, in a random order, before any comes in a further form."""
    solids = crystals() | magnets()
    packed = {name: _packed(name, 1, volume) for name, volume in MOLECULAR_SOLIDS.items()}
    first = [*molecules(), *itertools.starmap(_first_form, solids.items())]
    first += [Form(name, "solid", _rattled(name, atoms, 9)) for name, atoms in packed.items()]
    first += [Form(name, "liquid", _packed(name, *liquid)) for name, liquid in LIQUIDS.items()]
    for name, frame in ("water4", 0), ("water4", 10), ("water8", 0):
        first.append(Form("H2O", f"{name}-{frame}", ase.io.read(HERE / f"{name}.xyz", frame)))
    yield from (first := sorted(first, key=lambda form: _seed(form.material + form.name)))
    for material, name, atoms, _ in first:
        if name == "ideal" and len(atoms) < 5 and not atoms.has("initial_magmoms"):
            yield Form(material, "rattled", _rattled(material, atoms, 8 if len(atoms) < 3 else 12))
        elif name == "molecule" and len(atoms) <= 4:
            (boxed := atoms.copy()).center(vacuum=2.5 + _seed(material) % 3 / 2)
            boxed.pbc = True
            yield Form(material, "boxed", boxed)


def _first_form(name: str, atoms: Atoms) -> Form:
    """Symmetry makes a small cell cheap with k-points. A larger one is rattled, and has Γ alone."""
    if len(atoms) > 4:
        rattled = _rattled(name, atoms, 14)
        if rattled.cell.lengths().min() > 4.5:
            return Form(name, "rattled", rattled)
    return Form(name, "ideal", atoms, 6.0 if len(atoms) > 2 else 6.0 + _seed(name) % 4)


def molecules() -> Iterator[Form]:
    for name in g2.names:
        atoms = g2[name]
        if 1 < len(atoms) <= (5 if atoms.get_initial_magnetic_moments().any() else 8):
            atoms.rattle(0.02, seed=_seed(name))
            yield Form(name, "molecule", atoms)
    for name, (old, others) in HEAVIER.items():
        for new in others.split():
            atoms = g2[name]
            i, j = neighbor_list("ij", atoms, 1.2 * covalent_radii[atoms.numbers])
            bond = next([a, b] for a, b in zip(i, j, strict=True) if atoms.symbols[a] == old)
            before = covalent_radii[atoms.numbers[bond]].sum()
            atoms.symbols[atoms.symbols == old] = new
            scale = covalent_radii[atoms.numbers[bond]].sum() / before
            moved = atoms.symbols == new if name == "CH3Cl" else slice(None)
            atoms.positions[moved] += (scale - 1) * (atoms.positions - atoms.positions[0])[moved]
            yield Form(name.replace(old, new), "molecule", atoms)


def _seed(text: str) -> int:
    return zlib.crc32(text.encode())


def _rattled(name: str, atoms: Atoms, most: int) -> Atoms:
    """The roundest supercell of at ``most`` so many atoms, rattled in proportion to the bonds."""
    reduced = (
        minkowski_reduce(m @ atoms.cell)[1] @ m for m in _sublattices(max(1, most // len(atoms)))
    )
    matrix = max(reduced, key=lambda m: sorted(np.linalg.norm(m @ atoms.cell, axis=1).round(3)))
    atoms, random = make_supercell(atoms, matrix), np.random.default_rng(_seed(name))
    shortest = neighbor_list("d", atoms, 6.0).min()
    atoms.positions += random.normal(0, 0.02 * shortest, (len(atoms), 3))
    return atoms


@cache
def _sublattices(size: int) -> list[np.ndarray]:
    """All of that many cells, in Hermite's normal form."""
    diagonals = itertools.product(range(1, size + 1), repeat=3)
    return [
        np.array([[a, 0, 0], [b, c, 0], [d, e, f]])
        for a, c, f in diagonals
        if a * c * f == size
        for b, d, e in itertools.product(range(a), range(a), range(c))
    ]


def _packed(name: str, count: int, volume: float) -> Atoms:
    """Molecules in random places and directions, moved about until they hardly overlap."""
    random, single = np.random.default_rng(_seed(name)), g2[name]
    single.positions -= single.positions.mean(0)
    cell = (1 - np.eye(3)) / 2 ** (1 / 3) if count == 1 else np.eye(3)
    atoms = Atoms(np.tile(single.numbers, count), cell=cell * (count * volume) ** (1 / 3), pbc=True)
    owner, radii = np.arange(len(atoms)) // len(single), vdw_radii[atoms.numbers]
    images = np.array(list(itertools.product((-1, 0, 1), repeat=3)))[:, None, None]

    def overlap(state: np.ndarray) -> float:
        turned = [Rotation.from_rotvec(row[3:]).apply(single.positions) + row[:3] for row in state]
        atoms.positions = np.concatenate(turned)
        between = atoms.positions[:, None] - atoms.positions
        nearest = (between @ np.linalg.inv(atoms.cell)).round()
        distances = np.linalg.norm(between + (images - nearest) @ atoms.cell.array, axis=-1)
        apart = (owner[:, None] != owner) | (images != nearest).any(-1)
        return (((radii[:, None] + radii) / distances.clip(0.1))[apart] ** 8).sum()

    state = np.c_[random.random((count, 3)) @ atoms.cell, random.normal(size=(count, 3))]
    lowest = overlap(state)
    for step in range(100 * count):
        trial = state.copy()
        trial[step % count] += random.normal(0, 0.35, 6)
        if (value := overlap(trial)) < lowest:
            state, lowest = trial, value
    overlap(state)
    return atoms
