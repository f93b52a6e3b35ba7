"""`koopnet thermal`: its shifts against the supercell and against labels, and its phonons.

Usage: python -m experiments.validation.thermal [sizes] [labels] [others] [phonons], each with any
row names after a colon, as in sizes:C-54,Si-64. The calculations stay in ``runs/thermal``, and
resume. The last study needs pw.x and ph.x.
"""

import sys
from dataclasses import replace

import numpy as np
import torch
from ase.build import bulk

import koopnet
from experiments.study import HERE, resumable
from experiments.validation import espresso
from koopnet.data import Cluster, Resources
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import DistortionRegression
from koopnet.numerics.supercell import Tiling
from koopnet.runtime.errors import collected_warnings
from koopnet.thermal.ensembles import Ensemble
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.phonons.modes import Phonons
from koopnet.thermal.request import Request
from koopnet.thermal.snapshots import SnapshotSolver
from koopnet.thermal.study import Study

RUNS = HERE / "runs" / "thermal"
SURROGATE = Surrogate.chosen(DistortionRegression(), Resources())
CRYSTALS = {
    "C": bulk("C", a=3.567, cubic=True),
    "Si": bulk("Si", a=5.431),
    "LiH": bulk("LiH", "rocksalt", 4.083),
    "BN": bulk("BN", "zincblende", 3.615),
    "SiC": bulk("SiC", "zincblende", 4.358),
    "LiF": bulk("LiF", "rocksalt", 4.02),
    "MgO": bulk("MgO", "rocksalt", 4.21),
    "AlN": bulk("AlN", "wurtzite", 3.112, c=4.982, u=0.382),
}
PHONONS = [f"{formula}-{q}" for formula in ("BN", "LiF", "MgO") for q in "GXL"] + ["AlN-G", "AlN-M"]
CUBE = [[-2, 2, 2], [2, -2, 2], [2, 2, -2]]
# Atoms: the supercell, or nothing for the default, and the most pairs.
SIZES = {
    "C": {16: (2, 2), 54: (None, 4), 128: (4, 1)},
    "Si": {16: (2, 2), 54: (None, 4), 64: (CUBE, 1)},
}
HELD_OUT = 32  # orbitals that are labelled in a cell of over 100 atoms, in place of all


def studied(formula: str, request: Request) -> tuple[SnapshotSolver, list[Ensemble], Phonons]:
    folder, atoms = ThermalFolder(RUNS / formula), CRYSTALS[formula]
    engine = EngineSettings()
    study = Study(prepare_crystal(atoms, engine), atoms, engine, request)
    solver = study.solver(folder, study.reference(folder, "cpu"), SURROGATE)
    return solver, study.harmonic(solver, Cluster()), study.phonons


def options(name: str) -> tuple[str, dict]:
    """Cells that are larger than the default one take its phonons, which is quicker."""
    formula, atoms = name.split("-")
    supercell, pairs = SIZES[formula][int(atoms)]
    phonons = studied(formula, Request())[2].phonopy if int(atoms) > 54 else None
    kelvin = [0, *{"C": [300, 600], "Si": [300]}[formula] * (supercell is None)]
    return formula, {
        "temperatures": kelvin,
        "supercell": supercell,
        "max_pairs": pairs,
        "phonons": phonons,
    }


def solved(formula: str, **settings: object) -> dict:
    with collected_warnings() as warnings:
        result = koopnet.calculate_thermal(CRYSTALS[formula], output=RUNS / formula, **settings)
    cold, table = result.temperatures[0], result.snapshots
    row = {"atoms": len(Tiling(result.supercell.double())) * len(result.static.record.system.atoms)}
    row |= {"phonon_THz": float(result.phonons.max()), "static_eV": result.static_gap_eV}
    row |= {"ki_eV": cold.shift_eV, "std_eV": cold.shift_std_eV, "dft_eV": cold.dft_shift_eV}
    row |= {"polar_eV": cold.polar_shift_eV, "snapshots": cold.snapshots}
    if cold.polar_shift_eV:
        row["born_charge"] = float(studied(formula, Request())[2].born[0].abs().max())
    for warm in result.temperatures[1:]:
        row[f"to_{warm.kelvin:g}K_eV"] = warm.shift_eV - cold.shift_eV
    return row | {"labels": int(table.labels.sum()), "warnings": " ".join(warnings)}


def size_row(name: str) -> dict:
    formula, settings = options(name)
    return solved(formula, **settings)


def label_row(name: str) -> dict:
    """The shift of a snapshot that had no label, with predicted α and with computed ones."""
    formula, settings = options(name)
    solver, ensembles, _ = studied(formula, Request(**settings))
    teacher, pupil = (list(ensembles[i].snapshots.values())[i + 1] for i in (-1, 0))
    edges, taught = solver.edges(), replace(solver, teachers=(teacher,)).learning()
    calculation = solver.calculation(pupil)
    plain = calculation.run(False, uncoupled=False)
    count = len(plain.alphas)
    chosen = range(count) if len(pupil) < 100 else range(0, count, count // HELD_OUT)
    calculation.medium  # noqa: B018, since its time does not grow with the labels
    prepared = sum(calculation.seconds.values())
    labelled = calculation.run(chosen, uncoupled=False)
    whole = prepared + (sum(labelled.seconds.values()) - prepared) * count / len(chosen)

    def shift(alphas: torch.Tensor) -> float:
        record = replace(plain, alphas=alphas)
        top, bottom = (edges.peak(record, valley).shift for valley in edges.valleys[:2])
        return 1000 * (bottom - top)

    (prior,), (guess,) = (
        own.predict(solver.features(plain)) for own in (solver.learning(), taught)
    )
    slopes = edges.gap_slopes(replace(plain, alphas=guess.alphas))
    misses = (guess.alphas - labelled.alphas)[chosen]
    return {
        "orbitals": count,
        "teacher_labels": len(taught.data[0].labelled()),
        "checked": len(chosen),
        "covered": float((misses.abs() < 1.96 * guess.std[chosen]).double().mean()),
        "prior_meV": shift(prior.alphas),
        "predicted_meV": shift(guess.alphas),
        "expected_error_meV": 1000 * taught.std_of_mean([guess], [slopes]),
        "labelled_meV": shift(labelled.alphas) if len(chosen) == count else np.nan,
        "miss_from_checked_meV": 1000 * float(misses @ slopes[chosen]) * count / len(chosen),
        "predicted_s": sum(plain.seconds.values()),
        "teacher_s": sum(solver.folder.load(teacher).seconds.values()),
        "labelled_s": whole,
    }


def by_ph_x(name: str) -> np.ndarray:
    """The frequencies in THz of a crystal at a special point, as in ``BN-X``."""
    formula, point = name.split("-")
    atoms, folder = CRYSTALS[formula], RUNS / "ph.x" / name
    mesh = (6, 6, 6) if len(atoms) == 2 else (6, 6, 4)
    return espresso.phonons(folder, atoms, mesh, atoms.cell.bandpath().special_points[point])


def phonon_row(name: str) -> dict:
    """The phonons of the default supercell against ph.x's, without the acoustic ones at Γ."""
    formula, point = name.split("-")
    phonons, first = studied(formula, Request())[2], 3 * (point == "G")
    given, own = CRYSTALS[formula].cell, phonons.primitive.cell
    phonons.phonopy.run_qpoints(
        [given.bandpath().special_points[point] @ given.reciprocal() @ own.T]
    )
    ours, theirs = phonons.phonopy.qpoints.frequencies[0, first:], by_ph_x(name)[first:]
    row = {"largest_error_percent": 100 * np.abs(ours / theirs - 1).max()}
    return row | {
        k: " ".join(f"{f:.2f}" for f in v) for k, v in {"ours": ours, "ph.x": theirs}.items()
    }


STUDIES = {
    "sizes": (size_row, ["C-54", "C-16", "C-128", "Si-54", "Si-16", "Si-64"]),
    "labels": (label_row, ["C-54", "C-128"]),
    "others": (solved, ["BN", "SiC", "LiF", "AlN", "MgO", "LiH"]),
    "phonons": (phonon_row, PHONONS),
}

if __name__ == "__main__":
    for study, _, names in (argument.partition(":") for argument in sys.argv[1:] or STUDIES):
        compute, usual = STUDIES[study]
        resumable(f"thermal_{study}", names.split(",") if names else usual, compute)
