"""The engine against kcp.x, kcw.x and ΔSCF, and against its own tighter settings.

Usage: python -m experiments.validation.other_codes [NAME ...], to run only the functions of those
names.
"""

import json
import sys
from dataclasses import replace

import ase.io
import numpy as np
import pandas as pd
from ase import Atoms
from ase.build import bulk, molecule

from experiments.study import HERE, edges, save
from experiments.validation.measured_gaps import structure
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.units import HARTREE

DATA = HERE.parent / "tests/data"
LIQUID = ase.io.read(HERE / "geometries/h2o-liquid.xyz", ":")


def solve(atoms: Atoms, settings: EngineSettings) -> dict[str, np.ndarray]:
    return summary(Calculation(atoms, settings).run())


def summary(record: Record) -> dict[str, np.ndarray]:
    n, alphas = record.n_occupied, record.alphas.numpy()
    (top, bottom), (dft_top, dft_bottom) = edges(record), edges(record, 0)
    return {
        "occupied": np.sort(alphas[:n]),
        "empty": np.sort(alphas[n:]),
        "ip": -top,
        "gap": bottom - top,
        "dft_gap": dft_bottom - dft_top,
        "valence_shift": top - dft_top,
        "conduction_shift": bottom - dft_bottom,
        "eps_inf": record.response.eps_inf,
    }


def gaps(result: dict) -> dict:
    return {key: result[key] for key in ("dft_gap", "valence_shift", "conduction_shift", "gap")}


def against_kcp(name: str, eps_inf: float) -> list[dict]:
    rows, settings = [], EngineSettings(eps_inf=eps_inf, couplings="ki")
    for atoms, theirs in zip(
        ase.io.read(HERE / f"geometries/{name}.xyz", ":"),
        json.loads((DATA / f"{name}.expected.json").read_text()).values(),
        strict=True,
    ):
        ours, (n,) = solve(atoms, settings), theirs["n_occupied"]
        rows.append(
            {
                "occupied_alpha": np.abs(ours["occupied"] - np.sort(theirs["alphas"][:n])).max(),
                "empty_alpha": np.abs(ours["empty"] - np.sort(theirs["alphas"][n:])).max(),
                "gap": ours["gap"] - np.diff(theirs["eigenvalues_eV"])[n - 1],
            }
        )
    return rows


def kcp() -> list[dict]:
    return against_kcp("h2o-trajectory", 1.15)


def liquid() -> list[dict]:
    return against_kcp("h2o-liquid", 1.78)


def silicon() -> list[dict]:
    """kcw.x's first example: 16 atoms, the LDA, second order, and no image correction. In Ry."""
    atoms = bulk("Si", a=5.431).repeat(2)
    new = EngineSettings("lda", eps_inf=1e4, screening="second_order")
    steps = {
        size: Calculation(atoms, replace(new, basis_size=size)) for size in ("standard", "large")
    }
    rows = []
    for name, step in steps.items():
        record = step.run()
        response = record.response
        screened = record.alphas * response.unscreened - response.image
        row = {"basis": name}
        for filling, part in (("occupied", slice(32)), ("empty", slice(32, None))):
            row[f"{filling}_unscreened"] = 2 * response.curvature[part].mean().item()
            row[f"{filling}_screened"] = 2 * screened[part].mean().item()
        rows.append(row | gaps(summary(record)))
    return rows


def molecules() -> list[dict]:
    """The response less ΔSCF, for the shift of the highest occupied and lowest empty level."""
    rows = []
    for name in ("H2O", "NH3", "N2", "CO", "HF", "C2H4"):
        settings = EngineSettings(orbitals="kohn_sham")
        response = Calculation(molecule(name), settings)
        dscf = Calculation(
            molecule(name), replace(settings, screening="dscf"), ground=response.ground
        )
        pair = [response.ground.n_occupied - 1, response.ground.n_occupied]
        first, second = response.run(pair), dscf.run(pair)
        homo, lumo = (HARTREE / 2 * first.response.curvature * (first.alphas - second.alphas))[pair]
        rows.append({"molecule": name, "homo": homo.item(), "lumo": lumo.item()})
    return rows


def basis() -> list[dict]:
    """Of crystals on a 3 × 3 × 3 mesh, a cell, and a molecule."""
    systems = {name: structure(name) for name in ("Si", "C", "Ar", "LiF", "MgO")}
    systems |= {"4 waters": LIQUID[0], "one water": molecule("H2O")}

    def in_basis(name: str, size: str) -> dict[str, np.ndarray]:
        atoms, settings = systems[name], EngineSettings(basis_size=size, spin_orbit=False)
        system = atoms if "water" in name else prepare_crystal(atoms, settings, 3)
        return summary(Calculation(system, settings).run())

    rows = []
    for name in systems:
        usual, large = in_basis(name, "standard"), in_basis(name, "large")
        changes = {key: large[key] - usual[key] for key in ("dft_gap", "gap", "eps_inf")}
        alphas = max(np.abs(large[key] - usual[key]).max() for key in ("occupied", "empty"))
        rows.append({"system": name, **changes, "alpha": alphas})
    return rows


def elongated() -> list[dict]:
    """One water in 5 × 5 × L Å."""
    cells = {n: EngineSettings(cell=[5, 5, n]) for n in (15, 25, 35)}
    return [{"L": length, **gaps(solve(molecule("H2O"), s))} for length, s in cells.items()]


def convergence() -> list[dict]:
    """The largest change in α when its numerical settings are tightened."""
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
            264,
        ),
        "CsSnI3, 10 atoms": (
            perovskite,
            EngineSettings("pbesol", eps_inf=6),
            0.17,
            150,
        ),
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
        finer = replace(ours.system, shape=prepare(atoms, tight).shape)
        unlabelled = replace(ours, system=finer, alphas=ours.alphas * np.nan)
        same = Calculation(atoms, tight, earlier=unlabelled).run()
        before, anew = summary(ours), solve(atoms, tight)
        row = {"system": name, "same_orbitals": (same.alphas - ours.alphas).abs().max().item()}
        rows.append(
            row | {k: np.abs(before[k] - anew[k]).max() for k in ("occupied", "empty", "gap")}
        )
    return rows


for check in (kcp, liquid, silicon, molecules, basis, elongated, convergence):
    if check.__name__ in sys.argv or len(sys.argv) == 1:
        save(f"validation_{check.__name__}", pd.DataFrame(check()))
