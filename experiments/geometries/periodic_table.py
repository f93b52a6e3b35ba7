"""Small insulating cells that hold every element from H to Bi but Ce to Lu, with pw.x's gap at Γ.

Usage: periodic_table.py FOLDER, which holds PseudoDojo 0.4's standard PBE set, as H.upf and so on.
It needs pw.x, and keeps the cells that periodic-table.xyz already has. The lattice constants are
approximate, and a few compounds are hypothetical: both codes get the same cell.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, mx2
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.spacegroup import crystal

OUTPUT = Path(__file__).with_name("periodic-table.xyz")
SKEWED = [[1, 0, 0], [0, 1, 0], [0, 0, 1]] + 0.04 * np.array([[0, 1, 0.5], [0, 0, -1], [0.5, 0, 0]])

CUBIC = {
    "fcc": {"He": 4.2, "Ne": 4.46, "Kr": 5.65, "Xe": 6.13},
    "rocksalt": {
        "LiCl": 5.13, "NaF": 4.62, "MgS": 5.2, "KBr": 6.6, "CaO": 4.81, "RbI": 7.34, "BaO": 5.52,
        "AgCl": 5.55, "PbS": 5.94,
    },
    "zincblende": {
        "BP": 4.54, "AlAs": 5.66, "GaN": 4.5, "CuCl": 5.41, "ZnSe": 5.67, "CdTe": 6.48, "InP": 5.87,
        "AlSb": 6.14, "GeC": 4.6,
    },
}  # fmt: skip
PEROVSKITES = {
    "SrTiO3": 3.905, "BaZrO3": 4.19, "KNbO3": 4.02, "KTaO3": 3.99, "LaAlO3": 3.79, "CsPbBr3": 5.87,
    "CsGeCl3": 5.3,
}  # fmt: skip
HALF_HEUSLERS = {
    "VFeSb": 5.82, "TiCoSb": 5.88, "ZrNiSn": 6.11, "TiRhSb": 6.09, "HfIrSb": 6.27, "NbMnTe": 6.0,
    "NbTcTe": 6.25, "TaReTe": 6.25, "OYF": 5.4,
}  # fmt: skip
ANTIFLUORITES = {
    ("Mg", "Fe", "H"): (6.44, 0.242), ("Mg", "Ru", "H"): (6.66, 0.252),
    ("Mg", "Os", "H"): (6.68, 0.252), ("K", "Pd", "Cl"): (9.7, 0.238),
    ("K", "Pt", "Cl"): (9.75, 0.238),
}  # fmt: skip


def fcc(symbols: list[str], sites: list[tuple], a: float, group: int = 225) -> Atoms:
    return crystal(
        symbols, sites, spacegroup=group, cellpar=[a] * 3 + [90] * 3, primitive_cell=True
    )


def cells() -> Iterator[tuple[str, Atoms]]:
    for kind, compounds in CUBIC.items():
        yield from ((name, bulk(name, kind, a, cubic=True)) for name, a in compounds.items())
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    for name, a in PEROVSKITES.items():
        yield name, Atoms(name, scaled_positions=sites, cell=[a] * 3, pbc=True)
    for name, a in {"ScF3": 4.02, "WO3": 3.83}.items():
        yield name, Atoms(name, scaled_positions=sites[1:], cell=[a] * 3, pbc=True)
    for name, a in {"CsCl": 4.12, "CsAu": 4.26, "TlCl": 3.84}.items():
        yield name, bulk(name, "cesiumchloride", a).repeat((2, 2, 1))
    for name, (a, c) in {"BeO": (2.7, 4.38), "AlN": (3.11, 4.98), "ZnO": (3.25, 5.21)}.items():
        yield name, bulk(name, "wurtzite", a, c=c).repeat((2, 1, 1))
    yield "CdS", bulk("CdS", "wurtzite", 4.14, c=6.71)
    for name, a in {"CaF2": 5.46, "HfO2": 5.08, "HgF2": 5.54}.items():
        yield name, bulk(name, "fluorite", a)
    yield "BiF3", fcc(["Bi", "F", "F"], [(0, 0, 0), (0.25,) * 3, (0.5,) * 3], 5.86)
    for metal, (a, c) in {"Ti": (4.59, 2.96), "Sn": (4.74, 3.19)}.items():
        basis = [(0, 0, 0), (0.305, 0.305, 0)]
        yield f"{metal}O2", crystal([metal, "O"], basis, spacegroup=136, cellpar=[a, a, c])
    yield "Cu2O", crystal(["Cu", "O"], [(0.25,) * 3, (0, 0, 0)], spacegroup=224, cellpar=[4.27] * 3)
    for name, a in {"MoS2": 3.16, "CrS2": 3.04}.items():
        layer = mx2(name, a=a, thickness=a, vacuum=1.7, size=(2, 2, 1))
        layer.pbc = True
        yield name, layer
    for name, a in HALF_HEUSLERS.items():
        primitive = fcc(list(Atoms(name).symbols), [(0, 0, 0), (0.25,) * 3, (0.5,) * 3], a, 216)
        yield name, ase.build.make_supercell(primitive, [[-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    for (a, b, x), (length, u) in ANTIFLUORITES.items():
        yield f"{a}2{b}{x}6", fcc([a, b, x], [(0.25,) * 3, (0, 0, 0), (u, 0, 0)], length)
    # Γ alone leaves no gap in the small cells above that hold these elements.
    octahedron, tetrahedron = (
        np.r_[np.eye(3), -np.eye(3)],
        np.r_[[[1, 1, 1]], 2 * np.eye(3) - 1] / 3**0.5,
    )
    for name, (bond, a) in {"WF6": (1.83, 5.3), "KNbF6": (1.89, 5.1), "KTaF6": (1.9, 5.1)}.items():
        yield name, complex_salt(name, bond * octahedron, a)
    for name, (bond, a) in {
        "KMnO4": (1.61, 4.8),
        "KTcO4": (1.71, 4.9),
        "KReO4": (1.72, 4.9),
    }.items():
        yield name, complex_salt(name, bond * tetrahedron, a)
    yield "HgCl2", complex_salt("HgCl2", 2.27 * np.array([[1, 1, 1], [-1, -1, -1]]) / 3**0.5, 4.6)


def complex_salt(name: str, ligands: np.ndarray, a: float) -> Atoms:
    """One complex in a cube, with any counter-ion in its corner."""
    corner = [[a / 2] * 3] * (len(Atoms(name)) - len(ligands) - 1)
    return Atoms(name, [*corner, [0, 0, 0], *ligands], cell=[a] * 3, pbc=True)


def pw_gap(atoms: Atoms, pseudopotentials: str) -> float:
    """At 84 Ry. NaN if the SCF does not converge, as when Γ alone leaves no gap."""
    with tempfile.TemporaryDirectory() as folder:
        atoms = atoms.copy()
        atoms.calc = Espresso(
            profile=EspressoProfile("pw.x", pseudopotentials),
            directory=folder,
            pseudopotentials={symbol: f"{symbol}.upf" for symbol in atoms.symbols},
            input_data={
                "ecutwfc": 84, "occupations": "smearing", "degauss": 0.002, "conv_thr": 1e-6,
                "diago_full_acc": True, "verbosity": "high", "disk_io": "none",
                "mixing_beta": 0.5, "electron_maxstep": 40,
            },
        )  # fmt: skip
        try:
            atoms.get_potential_energy()
        except subprocess.CalledProcessError:
            return np.nan
        text = Path(folder, "espresso.pwo").read_text()
        filled = round(float(text.partition("number of electrons")[2].split()[1])) // 2
        return float(np.diff(atoms.calc.get_eigenvalues())[filled - 1])


done = ase.io.read(OUTPUT, ":") if OUTPUT.exists() else []
for index, (name, ideal) in enumerate(cells()):
    if any(atoms.info["name"] == name for atoms in done):
        continue
    atoms = Atoms(ideal.numbers, ideal.positions, cell=ideal.cell, pbc=True, info={"name": name})
    if index % 3:
        atoms.rattle(0.04, seed=index)
    if index % 3 == 2:
        atoms.set_cell(atoms.cell @ SKEWED, scale_atoms=True)
    atoms.info["form"] = ["ideal", "rattled", "sheared"][index % 3]
    atoms.info["pbe_gap"] = round(pw_gap(atoms, sys.argv[1]), 3)
    print(name, atoms.info["pbe_gap"], flush=True)
    ase.io.write(OUTPUT, done := [*done, atoms])
