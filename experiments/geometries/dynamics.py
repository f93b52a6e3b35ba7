"""Thermostatted molecular dynamics that yields snapshots, and evidence of their independence."""

import json
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.geometry import get_distances
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution
from rich.progress import track

FOLDER = Path(__file__).parent
FRAMES_PER_SNAPSHOT = 10
RDF_RANGE = 4.7  # Å, within half of every cell here


def sample(
    name: str,
    atoms: Atoms,
    kelvin: float,
    step_fs: float,
    settle_ps: float,
    spacing_ps: float,
    count: int,
) -> None:
    """Write ``count`` snapshots to ``name.xyz``, and their statistics to ``name.json``."""
    rng = np.random.default_rng(0)
    MaxwellBoltzmannDistribution(
        atoms, temperature_K=2 * kelvin, rng=rng
    )  # half goes to potential energy
    md = Langevin(
        atoms,
        step_fs * units.fs,
        temperature_K=kelvin,
        friction=2e-3 / units.fs,
        rng=rng,
        fixcm=False,
    )
    md.run(round(1000 * settle_ps / step_fs))

    frames, temperatures = [], []
    for _ in track(range(count * FRAMES_PER_SNAPSHOT), description=name):
        md.run(round(1000 * spacing_ps / step_fs / FRAMES_PER_SNAPSHOT))
        frames.append(Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True))
        temperatures.append(atoms.get_temperature())

    ase.io.write(FOLDER / f"{name}.xyz", frames[FRAMES_PER_SNAPSHOT - 1 :: FRAMES_PER_SNAPSHOT])
    distances = np.array([get_distances(f.positions, cell=f.cell, pbc=True)[1] for f in frames])
    statistics = {
        "temperature_K": round(float(np.mean(temperatures)), 1),
        "spacing_ps": spacing_ps,
        "autocorrelation": autocorrelation(distances),
        "rdf": radial_distributions(atoms, distances),
    }
    (FOLDER / f"{name}.json").write_text(json.dumps(statistics) + "\n")


def autocorrelation(distances: np.ndarray) -> list[float]:
    """Correlation of each atom's 8 shortest distances, up to one spacing."""
    shell = np.sort(distances, axis=-1)[..., 1:9].reshape(len(distances), -1)
    shell = (shell - shell.mean(0)) / shell.std(0)
    lags = range(FRAMES_PER_SNAPSHOT + 1)
    return [round(float(np.mean(shell[lag:] * shell[: len(shell) - lag])), 3) for lag in lags]


def radial_distributions(atoms: Atoms, distances: np.ndarray) -> dict[str, list[float]]:
    """g(r) for each pair of elements, and the bin centres under ``r`` in Å."""
    edges = np.linspace(0.5, RDF_RANGE, 85)
    shells = 4 * np.pi / 3 * np.diff(edges**3)
    result = {"r": (edges[1:] + edges[:-1]) / 2}
    elements = sorted(set(atoms.symbols))
    for i, a in enumerate(elements):
        for b in elements[i:]:
            pairs = distances[:, atoms.symbols == a][:, :, atoms.symbols == b]
            result[f"{a}-{b}"] = (
                np.histogram(pairs, edges)[0] * atoms.get_volume() / (shells * pairs.size)
            )
    return {key: values.round(3).tolist() for key, values in result.items()}
