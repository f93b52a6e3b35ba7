"""Electron affinities and ionization potentials of ten organic acceptors.

Usage: python -m experiments.validation.acceptors

They are among the smallest of the 24 in Richard et al., J. Chem. Theory Comput. 12, 595, and no
default is chosen on them. That paper's CCSD(T) values are recalled here, and were not checked
against it. The geometries in ``acceptors.xyz`` are planar, and were relaxed with B3LYP/6-31G*.
"""

from pathlib import Path

import ase.io
import pandas as pd

from experiments.study import ionization, resumable

RECALLED = pd.DataFrame(
    {
        "fumaronitrile": (11.48, 0.98),
        "maleic_anhydride": (11.33, 1.01),
        "TCNE": (11.99, 3.05),
        "benzoquinone": (10.27, 1.55),
        "F4-benzoquinone": (11.14, 2.29),
        "Cl4-benzoquinone": (10.25, 2.48),
        "benzonitrile": (9.93, -0.21),
        "mDCNB": (10.45, 0.61),
        "nitrobenzene": (10.19, 0.54),
        "F4-benzenedicarbonitrile": (10.76, 1.62),
    },
    index=["ki_ip", "ki_ea"],
).T

molecules = {a.info["name"]: a for a in ase.io.iread(Path(__file__).with_suffix(".xyz"))}
table = resumable("acceptors", molecules, lambda name: ionization(molecules[name]))
errors = table.set_index("name")[RECALLED.columns] - RECALLED
print(errors.round(2), "mean absolute", errors.abs().mean().round(3), sep="\n")
