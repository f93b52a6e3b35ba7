"""Ionization potentials of the GW100 molecules against CCSD(T).

Usage: python -m experiments.validation.gw100 CLONE [tuning] [aside]

CLONE is a clone of github.com/setten/GW100. In the order of their CAS numbers as text, every second
molecule from the first is in the tuning half. No default is ever chosen on the half that is set
aside. The halves resume and can run side by side. Only koopnet's own figures are stored.
"""

import json
import sys
from pathlib import Path

import ase.io
import pandas as pd

from experiments.study import HERE, ionization, resumable

clone = Path(sys.argv[1])
reference = json.loads((clone / "data/CCSD-T_HOMO_CFOUR_def2-TZVPP.json").read_text())["data"]
# Two molecules have a second geometry, which is not part of the hundred.
molecules = {
    cas: ase.io.read(clone / f"structures/{cas}.xyz", format="xyz")
    for cas in sorted(reference)
    if not cas.endswith("v2")
}
halves = {"tuning": [*molecules][::2], "aside": [*molecules][1::2]}

for half in sys.argv[2:] or halves:
    small_first = sorted(halves[half], key=lambda cas: len(molecules[cas]))
    resumable("gw100", small_first, lambda cas: ionization(molecules[cas]))

table = pd.read_csv(HERE / "results/gw100.csv", index_col="name")
errors = table[["pbe_ip", "ki_ip"]].add(pd.Series(reference).astype(float), axis=0).dropna()
organic = [cas for cas, atoms in molecules.items() if {"C", "H"} <= {*atoms.symbols}]
for name, members in {**halves, "all": molecules, "with C and H": organic}.items():
    own = errors[errors.index.isin([*members])]
    summary = {"mean": own.mean(), "mae": own.abs().mean(), "largest": own.abs().max()}
    print(f"\n{name}: {len(own)} molecules\n{pd.DataFrame(summary).round(3)}")
print(errors.assign(formula=table.formula)[errors.ki_ip.abs() > 0.4].round(2))
