"""The engine against kcp.x, against experiment, against ΔSCF, and against its own tight settings.

Usage: validation.py [kcp] [molecules] [convergence]
"""

import json
import sys
from dataclasses import replace

import ase.io
import numpy as np
import pandas as pd
from ase import Atoms
from ase.build import molecule
from study import HERE, save

from koopnet.engine.calculation import Calculation
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system import System

# Vertical ionization energies in eV, from NIST as the GW100 project lists them:
# github.com/setten/GW100, data/Experimental_HOMO_JCTC13-635-2017.json.
EXPERIMENT = {"H2O": 12.62, "NH3": 10.82, "N2": 15.58, "CO": 14.01, "HF": 16.12, "C2H4": 10.68}


def solve(atoms: Atoms, settings: EngineSettings) -> dict[str, np.ndarray]:
    return summary(Calculation(atoms, settings).run())


def summary(record: Record) -> dict[str, np.ndarray]:
    n, alphas = record.n_occupied, record.alphas.numpy()
    levels, dft = (record.hamiltonian.eigenvalues(k * record.alphas).numpy() for k in (1, 0))
    return {
        "occupied": np.sort(alphas[:n]),
        "empty": np.sort(alphas[n:]),
        "ip": -levels[n - 1],
        "dft_ip": -dft[n - 1],
        "gap": levels[n] - levels[n - 1],
    }


def kcp() -> list[dict]:
    reference = json.loads(
        (HERE.parent / "tests/data/h2o-trajectory.expected.json").read_text()
    ).values()
    rows = []
    for atoms, theirs in zip(
        ase.io.read(HERE / "geometries/h2o-trajectory.xyz", ":"), reference, strict=True
    ):
        ours = solve(atoms, EngineSettings(eps_inf=1.15))
        rows.append(
            {
                "occupied_alpha": np.abs(ours["occupied"] - np.sort(theirs["alphas"][:4])).max(),
                "empty_alpha": np.abs(ours["empty"] - np.sort(theirs["alphas"][4:])).max(),
                "gap": ours["gap"] - np.diff(theirs["eigenvalues_eV"])[3],
            }
        )
    return rows


def molecules() -> list[dict]:
    rows = []
    for name, measured in EXPERIMENT.items():
        row = {"molecule": name, "experiment": measured}
        for orbitals in ("kohn_sham", "localized"):
            response, dscf = (
                solve(molecule(name), EngineSettings(orbitals=orbitals, screening=s))
                for s in ("response", "dscf")
            )
            row |= {
                "pbe": response["dft_ip"],
                orbitals: response["ip"],
                f"{orbitals}_dscf": dscf["ip"],
            }
            row[f"{orbitals}_alpha_difference"] = np.abs(
                dscf["occupied"] - response["occupied"]
            ).max()
        rows.append(row)
    return rows


def convergence() -> list[dict]:
    """The largest change in α when the numerical settings are tightened. The basis stays."""
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    perovskite = Atoms("CsSnI3", scaled_positions=sites, cell=[6.175] * 3, pbc=True).repeat(
        (2, 1, 1)
    )
    perovskite.rattle(0.15, seed=0)
    cases = {
        "water8": (
            ase.io.read(HERE / "geometries/water8.xyz", 0),
            EngineSettings(eps_inf=1.78),
            0.11,
            300,
        ),
        "CsSnI3, 10 atoms": (perovskite, EngineSettings("pbesol", eps_inf=6), 0.17, 150),
    }
    rows = []
    for name, (atoms, usual, spacing, cutoff) in cases.items():
        tight = replace(
            usual,
            spacing=spacing,
            ke_cutoff=cutoff,
            tolerance=1e-6,
            compression=0,
            scf_tolerance=1e-10,
        )
        ours = Calculation(atoms, usual).run()
        # Localization has several maxima, and a finer grid may find another one.
        unlabelled = replace(ours, system=System.build(atoms, tight), alphas=ours.alphas * np.nan)
        same = Calculation(atoms, tight, earlier=unlabelled).run()
        before, anew = summary(ours), solve(atoms, tight)
        row = {"system": name, "same_orbitals": (same.alphas - ours.alphas).abs().max().item()}
        rows.append(
            row | {k: np.abs(before[k] - anew[k]).max() for k in ("occupied", "empty", "gap")}
        )
    return rows


for check in (kcp, molecules, convergence):
    if check.__name__ in sys.argv or len(sys.argv) == 1:
        save(f"validation_{check.__name__}", pd.DataFrame(check()))
