"""The gaps of ``koopnet bands`` beside the measured ones in ``measured_gaps.csv``.

Usage: python -m experiments.validation.measured_gaps [tuning] [aside] [NAME] [report] [FILE.xyz]

The two parts resume, take the cheap crystals of tiers A and B first, and can run side by side. No
default is ever chosen on the part that is set aside. An extended XYZ file adds other methods to the
report, from the keys ``name``, ``soc`` and those of ``METHODS``.
"""

import json
import math
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import torch
from ase import Atoms
from ase.spacegroup import crystal

import koopnet
from experiments.study import HERE, resumable, save
from koopnet.engine.bands.method_error import kind_of
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.report.figure import COLORS, GREY, canvas, legend
from koopnet.runtime.errors import collected_warnings

SET_ASIDE = [
    "alkali halides",
    "alkaline earth fluorides",
    "IV-VI",
    "layered dichalcogenides",
    "tetrahedral ternaries",
]
METHODS = {
    "PBE": "gap_pbe",
    "HSE06": "gap_hse",
    "mBJ": "gap_mbj",
    "G₀W₀": "gap_g0w0",
    "QSGW with vertex": "gap_qsgw_vertex",
}
MEASURED = pd.read_csv(Path(__file__).with_suffix(".csv"), index_col="name")
# Photoemission's depths below the top of the valence band, and the bands, from the top down, that
# each is of. The sources are in `docs/bands.md`.
LEVELS = pd.DataFrame(
    [
        ("C", "valence width", 3, 4, 23.0),
        ("Si", "valence width", 3, 4, 12.5),
        ("Ge", "valence width", 3, 4, 12.6),
        ("GaAs", "valence width", 3, 4, 13.1),
        ("ZnO", "O 2p width", 5, 6, 5.3),
        ("LiF", "F 2p width", 2, 3, 3.5),
        ("GaAs", "Ga 3d", 4, 9, 18.9),
        ("ZnO", "Zn 3d", 6, 16, 7.5),
        ("ZnS", "Zn 3d", 3, 8, 9.0),
        ("LiF", "F 2s", 3, 4, 23.9),
        ("LiF", "Li 1s", 4, 5, 49.8),
    ],
    columns=["name", "quantity", "first", "end", "measured_eV"],
)
MEASURED["part"] = np.where(MEASURED.family.isin(SET_ASIDE), "aside", "tuning")
MEASURED["static_eV"] = MEASURED.gap_eV - MEASURED.zero_point_eV.fillna(0)


def structure(name: str) -> Atoms:
    row = MEASURED.loc[name]
    symbols, *places = zip(*(site.split() for site in row.sites.split(";")), strict=True)
    basis = np.array([[float(Fraction(x)) for x in axis] for axis in places]).T
    cell = [row.a, row.b, row.c, 90, 90, 120 if 143 <= row.space_group <= 194 else 90]
    return crystal(symbols, basis, spacegroup=int(row.space_group), cellpar=cell)


def depths(bands: koopnet.BandStructure) -> str:
    """As JSON, for DFT and KI: the bottom and the mean of each valence band, from the top down."""
    zone = bands.mesh.flatten(1, 3)[..., : bands.n_occupied].flip(2)
    path = torch.stack([bands.dft, bands.ki])[..., : bands.n_occupied].flip(2)
    both = torch.stack([path.amin(1).minimum(zone.amin(1)), zone.mean(1)], dim=1)
    pairs = both.unflatten(2, (-1, 1 + bands.spin_orbit)).mean(3)
    return json.dumps((-pairs).round(decimals=2).tolist())


def compute(name: str) -> dict:
    with collected_warnings() as warnings:
        bands = koopnet.calculate_bands(structure(name))
    gamma = bands.dft[bands.labels.index("Γ"), : bands.n_occupied]
    return {
        "supercell": str(bands.record.supercell),
        "spin_orbit": bands.spin_orbit,
        "dft": bands.dft_gap,
        "ki": bands.gap,
        "scalar_dft": float(bands.scalar_gaps[0]),
        "scalar_ki": float(bands.scalar_gaps[1]),
        "dft_split_off": float(gamma[-1] - gamma[-6]) if bands.spin_orbit else math.nan,
        "eps_inf": bands.eps_inf,
        "class": kind_of(bands.record, bands.dft_gap, bands.shells, bands.edge_character),
        "electron_masses": json.dumps([m.mass for m in bands.masses if m.edge == "cbm"]),
        **({"depths": depths(bands)} if name in LEVELS.name.array else {}),
        "warning": " ".join(warnings),
        "threads": torch.get_num_threads(),
        "peak_GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def alone(name: str) -> dict:
    """From a cold start, so that the time and the peak of memory are that crystal's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(compute, name).result()


def run(part: str) -> None:
    def cost(name: str) -> tuple[bool, int]:
        system = prepare_crystal(structure(name), EngineSettings())
        size = math.prod(system.whole.shape) * system.n_occupied * len(system.atoms) ** 2
        return MEASURED.tier[name] == "C", size

    resumable(f"measured_{part}", sorted(MEASURED.index[MEASURED.part == part], key=cost), alone)


def results() -> pd.DataFrame:
    """Of the crystals in tiers A and B that have a gap so far."""
    paths = (HERE / "results" / f"measured_{part}.csv" for part in MEASURED.part.unique())
    rows = MEASURED.join(pd.concat(pd.read_csv(path, index_col="name") for path in paths))
    return rows[rows.tier.isin(["A", "B"]) & rows.ki.notna()].eval("error = ki - static_eV")


def deep_levels() -> pd.DataFrame:
    """The ``LEVELS`` beside DFT's and KI's. A width is to a band's bottom, a level to its mean."""
    stored = pd.read_csv(HERE / "results/measured_tuning.csv", index_col="name").depths.dropna()

    def both(row: pd.Series) -> pd.Series:
        bands = np.array(json.loads(stored[row["name"]]))[..., row["first"] : row["end"]]
        values = bands[:, 0, -1] if "width" in row.quantity else bands[:, 1].mean(1)
        return pd.Series(values.round(2), ["dft_eV", "ki_eV"])

    levels = LEVELS[LEVELS.name.isin(stored.index)]
    return levels[["name", "quantity", "measured_eV"]].join(levels.apply(both, axis=1))


def error_bar(rows: pd.DataFrame) -> pd.DataFrame:
    """Each class's root mean square error in the tuning part, and how many lie within that."""
    squares = rows.error**2
    bars = rows["class"].map(squares[rows.part == "tuning"].groupby(rows["class"]).mean())
    table = rows.assign(square=squares, within_1=squares < bars, within_2=squares < 4 * bars)
    groups = table.groupby(["class", "part"])
    figures = groups[["within_1", "within_2"]].sum()
    return figures.assign(crystals=groups.size(), rms_eV=groups.square.mean() ** 0.5).reset_index()


def comparison(rows: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """Each method beside koopnet, on the crystals that both have."""
    gaps = {"koopnet": rows.ki}
    if published is not None:
        gaps |= {name: published[key] + published.soc.fillna(0) for name, key in METHODS.items()}
    table = []
    for part, own in rows.groupby("part"):
        for method, gap in gaps.items():
            errors = (gap - own.static_eV).dropna()
            ours = own.error[errors.index].abs().mean()
            figures = len(errors), errors.mean(), errors.abs().mean(), errors.abs().max(), ours
            table.append([part, method, *figures])
    columns = ["part", "method", "crystals", "bias", "mean_error", "worst", "koopnet_mean_error"]
    return pd.DataFrame(table, columns=columns)


def report(path: str | None) -> None:
    rows = results()
    published = path and pd.DataFrame(a.info for a in ase.io.iread(path)).set_index("name")
    figure, (ax,) = canvas()
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (part, own), color in zip(rows.groupby("part"), COLORS, strict=False):
        label = {"aside": "set aside", "tuning": "tuning"}[part]
        ax.plot(own.static_eV, own.error, "o", color=color, label=label)
    worst = rows[rows.error.abs() > 0.7].sort_values("static_eV")
    for _, near in worst.groupby(["class", worst.error.round(1)]):
        names, place = ", ".join(n.split("_")[0] for n in near.index), near.iloc[0]
        style = {"textcoords": "offset points", "ha": "right"}
        ax.annotate(names, (place.static_eV, place.error), (-5, -3), **style)
    ax.set(xscale="log", xlabel="measured gap (eV)", ylabel="error of the KI gap (eV)")
    ax.set_xticks(ticks := [0.2, 0.5, 1, 2, 5, 10, 20], list(map(str, ticks)))
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    save("measured_errors", comparison(rows, published), figure)
    save("measured_error_bar", error_bar(rows))
    save("measured_levels", deep_levels())
    if published is not None:
        misses = (rows.dft - rows.scalar_dft - published.soc).dropna().rename("miss_eV")
        print(misses[misses.abs() > 0.05].round(2), f"\nof {len(misses)} spin-orbit shifts")


if __name__ == "__main__":
    files = [word for word in sys.argv[1:] if word.endswith(".xyz")]
    steps = [word for word in sys.argv[1:] if word not in files]
    for step in steps or ["tuning", "aside", "report"]:
        if step in MEASURED.index:
            resumable(f"measured_{MEASURED.part[step]}", [step], alone)
        else:
            report(next(iter(files), None)) if step == "report" else run(step)
