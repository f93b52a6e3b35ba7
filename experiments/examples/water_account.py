"""What the edge's definition, the orbitals and the nuclei each add to liquid water's gap.

All cells have 32 molecules. The first snapshot of each series has labels, and the others get their
mean α. From nothing, it takes a quarter of an hour.
"""

from functools import partial

import ase.io
import numpy as np
import pandas as pd
import torch

from experiments.study import HERE, run, save
from koopnet.engine.calculation import Calculation
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.run_folder import RunFolder, snapshot_name
from koopnet.workflows.engine_tasks import FrameSolver

COUNT, LABELS = 4, list(range(0, 192, 8))
BROADENING = 0.15  # eV


def records(name: str, geometries: str) -> list[Record]:
    images = ase.io.read(HERE / "geometries" / f"{geometries}.xyz", f":{COUNT}")
    frames = {snapshot_name(index): atoms for index, atoms in enumerate(images)}
    folder, settings = RunFolder(run(name)), EngineSettings(eps_inf=1.78)
    if missing := [key for key in frames if not folder.has(key)]:
        folder.begin(settings, frames)
    for key in missing:
        work = partial(Calculation.run, label=LABELS * (key == snapshot_name(0)), uncoupled=False)
        FrameSolver(folder, settings, "cpu").compute(key, frames[key], work)
    return list(map(folder.load, frames))


def leading_edge(levels: np.ndarray) -> float:
    """Where the tangent to the density of states meets zero, as a photoemission threshold does."""
    energies = np.linspace(levels.max() - 1.5, levels.max() + 1, 500)
    density = np.exp(-(((energies[:, None] - levels) / BROADENING) ** 2) / 2).sum(1)
    slope = np.gradient(density, energies)
    return float((energies - density / np.minimum(slope, -1e-9))[slope.argmin()])


def gaps(series: list[Record]) -> dict[str, float]:
    n = series[0].n_occupied
    alphas = torch.cat([part.nanmean().expand(len(part)) for part in series[0].alphas.split(n)])
    levels = np.array([record.hamiltonian.eigenvalues(alphas).numpy() for record in series])

    def by_edge(rows: np.ndarray) -> float:
        return rows[:, n].mean() - leading_edge(rows[:, :n].ravel())

    left_out = [by_edge(np.delete(levels, index, 0)) for index in range(COUNT)]
    extremes = levels[:, n] - levels[:, n - 1]
    return {
        "by_levels": extremes.mean(),
        "by_levels_error": extremes.std(ddof=1) / COUNT**0.5,
        "by_edge": by_edge(levels),
        "by_edge_error": np.std(left_out) * (COUNT - 1) ** 0.5,
    }


if __name__ == "__main__":
    series = {
        "classical nuclei": ("water32-classical", "water32"),
        "quantum nuclei": ("water32-quantum", "water32-quantum"),
    }
    rows = [{"series": name, **gaps(records(*entry))} for name, entry in series.items()]
    save("water_account", pd.DataFrame(rows))
