"""The gaps of eight magnets beside experiment, and the PBE of three of them beside pw.x.

Usage: python -m experiments.validation.magnets [NAME ...] [pw] [meshes]

Without arguments it does all. Every part resumes, and several can run side by side.
"""

import json
import resource
import sys

import numpy as np
import pandas as pd

import koopnet
from experiments.geometries.magnets import MAGNETS
from experiments.learning.crystal_prior import replayed
from experiments.study import HERE, resumable
from experiments.validation import espresso
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.errors import collected_warnings

IN_PW = {"MnO": 4, "NiO": 4, "Cr2O3": 3}  # with pw.x's mesh
MESHES = ["NiO 2", "NiO 4"]


def compute(name: str) -> dict:
    name, *mesh = name.split()
    with collected_warnings() as warnings:
        bands = koopnet.calculate_bands(MAGNETS[name].atoms, *map(int, mesh))
    moments, (up, down) = bands.record.moments, bands.spins
    learning = {f"learned_{key}": value for key, value in replayed(bands.record).items()}
    return learning | {
        "supercell": str(bands.record.supercell),
        "dft": bands.dft_gap,
        "ki": bands.gap,
        "ki_up": up.gap,
        "ki_down": down.gap,
        "measured": MAGNETS[name].gap,
        "moment": float(moments.shares.abs().max()),
        "in_sphere": float(moments.in_spheres.abs().max()),
        "absolute": float(moments.absolute),
        "eps_inf": bands.eps_inf,
        "dft_edges": json.dumps(bands.edge_points[0].round(decimals=4).tolist()),
        "warning": " ".join(warnings),
        "peak_GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def in_pw(name: str) -> dict:
    """Its gap is between its own mesh and the k-points at which the engine has the edges."""
    crystal = prepare_crystal(MAGNETS[name].atoms, EngineSettings())
    folder, bands = HERE / "runs" / "magnets" / name, crystal.n_occupied // 2 + 6
    row = espresso.ground_state(folder, crystal.atoms, [IN_PW[name]] * 3, bands)
    edges = pd.read_csv(HERE / "results/magnets.csv", index_col="name").dft_edges[name]
    return row | {"dft": espresso.gap_at(folder, crystal.atoms, np.array(json.loads(edges)), bands)}


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*MAGNETS, "pw", "meshes"]
    resumable("magnets", [name for name in wanted if name in MAGNETS], compute)
    if "pw" in wanted:
        resumable("magnets_pw", IN_PW, in_pw)
    if "meshes" in wanted:
        resumable("magnets_meshes", MESHES, compute)
    rows = pd.read_csv(HERE / "results/magnets.csv").reindex(columns=["ki", "measured"])
    print(f"root mean square error {((rows.ki - rows.measured) ** 2).mean() ** 0.5:.2f} eV")
