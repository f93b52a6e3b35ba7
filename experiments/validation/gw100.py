"""Ionization potentials of the GW100 molecules against CCSD(T).

Usage: python -m experiments.validation.gw100 CLONE [ATOMS]

CLONE is a clone of github.com/setten/GW100, and molecules with more than ATOMS atoms are left out.
It resumes, and all take 95 minutes on one core. Only koopnet's own figures are stored.
"""

import json
import math
import sys
from pathlib import Path

import ase.io
import pandas as pd

from experiments.study import edges, resumable
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.errors import collected_warnings

clone = Path(sys.argv[1])
most_atoms = int(sys.argv[2]) if sys.argv[2:] else math.inf
reference = json.loads((clone / "data/CCSD-T_HOMO_CFOUR_def2-TZVPP.json").read_text())["data"]
# Two molecules have a second geometry, which is not part of the hundred.
molecules = {
    cas: ase.io.read(clone / f"structures/{cas}.xyz", format="xyz")
    for cas in reference
    if not cas.endswith("v2")
}


def ionize(cas: str) -> dict:
    row, ground = {"formula": molecules[cas].get_chemical_formula()}, None
    with collected_warnings() as warnings:
        for orbitals in ("kohn_sham", "localized"):
            settings = EngineSettings(orbitals=orbitals, spin_orbit=False)
            calculation = Calculation(molecules[cas], settings, ground=ground)
            ground, record = calculation.ground, calculation.run()
            row |= {"pbe": -edges(record, 0)[0], orbitals: -edges(record)[0]}
    return row | {"warning": "; ".join(warnings)}


chosen = [cas for cas, atoms in molecules.items() if len(atoms) <= most_atoms]
chosen.sort(key=lambda cas: len(molecules[cas]))
table = resumable("gw100", chosen, ionize)
errors = table[["pbe", "kohn_sham", "localized"]].add(
    table.name.map(reference).astype(float), axis=0
)
summary = {"mean": errors.mean(), "mae": errors.abs().mean(), "largest": errors.abs().max()}
print(f"{errors.kohn_sham.count()} of {len(molecules)} molecules\n{pd.DataFrame(summary).round(3)}")
