"""The corpus' geometries. Lattice constants are approximate, and a few compounds are hypothetical.

The molecules are those of the G2 set (Curtiss et al., J. Chem. Phys. 106, 1063), as ASE ships them.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.collections import g2
from ase.data import covalent_radii, vdw_radii
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation

HERE = Path(__file__).parent
BULK = {
    "diamond": {"Si": 5.43, "C": 3.57},
    "fcc": {"He": 4.2, "Ne": 4.46, "Ar": 5.26, "Kr": 5.65, "Xe": 6.13},
    "zincblende": {
        "SiC": 4.36, "BN": 3.62, "BP": 4.54, "BAs": 4.78, "AlN": 4.38, "AlP": 5.46, "AlAs": 5.66,
        "AlSb": 6.14, "GeC": 4.6, "BeO": 3.8, "BeS": 4.87, "BeSe": 5.14, "CdS": 5.82, "CdTe": 6.48,
        "InP": 5.87, "AgI": 6.47, "GaN": 4.5, "ZnS": 5.41, "GaP": 5.45, "ZnO": 4.6, "CdSe": 6.05,
        "MgTe": 6.42,
    },
    "rocksalt": {
        "LiH": 4.08, "LiF": 4.03, "LiCl": 5.13, "LiBr": 5.5, "LiI": 6.0, "NaCl": 5.64, "KH": 5.7,
        "KCl": 6.29, "KBr": 6.6, "RbCl": 6.58, "MgO": 4.21, "CaO": 4.81, "CaS": 5.69, "CaSe": 5.92,
        "SrO": 5.16, "SrS": 6.02, "BaO": 5.52, "BaS": 6.39, "AgCl": 5.55, "PbS": 6.2, "YN": 4.88,
        "KF": 5.35, "RbI": 7.34,
    },
    "cesiumchloride": {"CsCl": 4.12, "CsI": 4.57, "TlCl": 3.84},
    "fluorite": {"OLi2": 4.62, "SLi2": 5.72, "ZrO2": 5.09, "CaF2": 5.46, "SrCl2": 6.98},
}  # fmt: skip
PEROVSKITES = {
    "CsSnI3": 6.25, "CsPbBr3": 5.87, "CsGeCl3": 5.3, "RbGeBr3": 5.55, "CsPbI3": 6.29,
    "CsSnCl3": 5.6, "KCaCl3": 5.38, "BaZrO3": 4.19, "SrTiO3": 3.9,
}  # fmt: skip
# These come in fewer forms.
FURTHER = {
    "zincblende": {
        "SiGe": 5.54, "SnC": 5.1, "BSb": 5.27, "BeTe": 5.62, "ZnSe": 5.67, "ZnTe": 6.1,
        "CuCl": 5.41, "CuI": 6.05, "MgSe": 5.9, "GaAs": 5.6,
    },
    "rocksalt": {
        "NaF": 4.63, "NaBr": 5.97, "NaH": 4.89, "KI": 7.07, "RbF": 5.65, "RbBr": 6.89, "RbH": 6.04,
        "CsF": 6.01, "CsH": 6.38, "MgS": 5.2, "CaTe": 6.35, "SrSe": 6.24, "SrTe": 6.66,
        "BaSe": 6.6, "BaTe": 7.0, "PbSe": 6.3, "PbTe": 6.55, "AgBr": 5.77, "InCl": 6.1,
    },
    "cesiumchloride": {"CsBr": 4.29, "TlBr": 3.99},
    "fluorite": {
        "ONa2": 5.55, "OK2": 6.44, "SK2": 7.39, "SeLi2": 6.0, "TeLi2": 6.5, "SRb2": 7.65,
        "CBe2": 4.34, "SrF2": 5.8, "BaF2": 6.2, "BaCl2": 7.3, "PbF2": 5.94, "HfO2": 5.08,
    },
}  # fmt: skip
FURTHER_PEROVSKITES = {
    "CsSnBr3": 5.8, "CsGeI3": 5.98, "CsPbCl3": 5.68, "RbCaF3": 4.45, "BaLiH3": 4.02,
    "KTaO3": 3.99, "RbSrBr3": 5.95,
}  # fmt: skip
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
    "AlCl3": ("Al", "Ga"), "SiCl4": ("Si", "Ti"), "CS2": ("S", "Se"), "LiH": ("Li", "Cu Ag"),
}  # fmt: skip


class Form(NamedTuple):
    """One geometry of a material. With a ``supercell``, it is a crystal's primitive cell."""

    material: str
    name: str
    atoms: Atoms
    supercell: tuple[int, ...] | None = None


def forms() -> Iterator[Form]:
    """Every material comes once before any comes in its further forms."""
    yield from molecules()
    crystals, further = _crystals(BULK, PEROVSKITES), _crystals(FURTHER, FURTHER_PEROVSKITES)
    # β-cristobalite, with straight Si-O-Si bonds.
    silica = [(0, 0, 0), (0.125, 0.125, 0.125)]
    crystals["SiO2"] = crystal("SiO", silica, spacegroup=227, cellpar=7.4, primitive_cell=True)
    crystals |= {name: _packed(name, 1, volume) for name, volume in MOLECULAR_SOLIDS.items()}
    for name, atoms in crystals.items():
        size = 2 if name in (*PEROVSKITES, "SiO2") else 3
        yield Form(name, "ideal", atoms, (size,) * 3)
        small = (1, 2, 2) if size == 2 else (2, 2, 2)
        yield Form(name, "rattled", _disturbed(name, atoms, 0.0), small)
    for name, (count, volume) in LIQUIDS.items():
        yield Form(name, "liquid", _packed(name, count, volume))
    for name, frames in {"water4": [0, 10], "water8": [0, 10], "ice-xi": [0]}.items():
        for frame in frames:
            yield Form("H2O", f"{name}-{frame}", ase.io.read(HERE / f"{name}.xyz", frame))
    for name, _, atoms, _ in molecules():
        if len(atoms) <= 6 and _seed(name) % 4 == 0:
            atoms.center(vacuum=2.5 + _seed(name) % 3 / 2)
            atoms.pbc = True
            yield Form(name, "boxed", atoms)
    for name, atoms in further.items():
        size = 2 if name in FURTHER_PEROVSKITES or _seed(name) % 2 else 3
        yield Form(name, "mixed", atoms, (size,) * 3)
    for name, atoms in (crystals | further).items():
        fcc = abs(atoms.cell.angles() - 60).max() < 1
        if name not in (*MOLECULAR_SOLIDS, *FURTHER_PEROVSKITES, "SiO2") and _seed(name) % 7 < 4:
            cube = make_supercell(atoms, 1 - 2 * np.eye(3, dtype=int)) if fcc else atoms
            yield Form(name, "cube", _disturbed(f"{name} at Γ", cube, 0.0))
    for name, atoms in crystals.items():
        n = min(max(round((7 + _seed(name) % 4) / atoms.cell.lengths().min()), 1), 3)
        shape = (1, 1, 2) if name in (*PEROVSKITES, "SiO2") else (n, n, n + 1)
        if _seed(name) % 5 == 0 or name in (*MOLECULAR_SOLIDS, "CsSnI3"):
            yield Form(name, "sheared", _disturbed(f"{name} again", atoms, 0.04), shape)


def molecules() -> Iterator[Form]:
    for name in g2.names:
        atoms = g2[name]
        if 1 < len(atoms) <= 10 and not atoms.get_initial_magnetic_moments().any():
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


def _crystals(table: dict[str, dict[str, float]], perovskites: dict) -> dict[str, Atoms]:
    found = {name: bulk(name, kind, a) for kind, row in table.items() for name, a in row.items()}
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    for name, a in perovskites.items():
        found[name] = Atoms(name, scaled_positions=sites, cell=[a] * 3, pbc=True)
    return found


def _seed(text: str) -> int:
    return zlib.crc32(text.encode())


def _disturbed(text: str, atoms: Atoms, strain: float) -> Atoms:
    """Displacements go with the bonds' length. ``strain`` is the spread of each of its elements."""
    atoms, random = atoms.copy(), np.random.default_rng(_seed(text))
    shortest = neighbor_list("d", atoms, 6.0).min()
    atoms.set_cell(
        atoms.cell @ (np.eye(3) + random.normal(0, strain / 2, (3, 3))), scale_atoms=True
    )
    atoms.positions += random.normal(0, 0.02 * shortest, (len(atoms), 3))
    return atoms


def _packed(name: str, count: int, volume: float) -> Atoms:
    """Molecules in random places and directions, moved about until they hardly overlap."""
    random, single = np.random.default_rng(_seed(name)), g2[name]
    single.positions -= single.positions.mean(0)
    cell = (1 - np.eye(3)) / 2 ** (1 / 3) if count == 1 else np.eye(3)
    atoms = Atoms(np.tile(single.numbers, count), cell=cell * (count * volume) ** (1 / 3), pbc=True)
    owner, radii = np.arange(len(atoms)) // len(single), vdw_radii[atoms.numbers]

    def overlap(state: np.ndarray) -> float:
        turned = [Rotation.from_rotvec(row[3:]).apply(single.positions) + row[:3] for row in state]
        atoms.positions = np.concatenate(turned)
        i, j, d, shift = neighbor_list("ijdS", atoms, 4.0)
        apart = (owner[i] != owner[j]) | shift.any(1)
        return (((radii[i] + radii[j]) / d)[apart] ** 8).sum()

    state = np.c_[random.random((count, 3)) @ atoms.cell, random.normal(size=(count, 3))]
    lowest = overlap(state)
    for step in range(100 * count):
        trial = state.copy()
        trial[step % count] += random.normal(0, 0.35, 6)
        if (value := overlap(trial)) < lowest:
            state, lowest = trial, value
    overlap(state)
    return atoms
