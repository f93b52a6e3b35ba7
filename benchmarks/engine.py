"""The engine's labelled and predicted snapshots. Most of its time goes to 64 waters."""

import argparse
import tempfile
import time
from pathlib import Path

import ase.io
from ase import Atoms
from ase.build import bulk
from figures import EXPERIMENTS, Figures, alone
from pyscf.pbc import dft
from synthetic import peak_gb, seconds

import koopnet
from koopnet.data import Resources
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.runtime.progress import timed

WATER = EngineSettings(eps_inf=1.78)
SPEED_UPS = {8: None, 16: None, 32: 2, 64: 4}  # the targets


def frames(molecules: int) -> list[Atoms]:
    name = "water32" if molecules == 32 else f"liquid{molecules}"
    return ase.io.read(EXPERIMENTS / "geometries" / f"{name}.xyz", ":")


def snapshot(molecules: int, label: bool) -> tuple[dict[str, float], float]:
    """The seconds of each step, and the peak in GB. Only a predicted one needs its features."""
    atoms, name, start = frames(molecules)[0], "snapshot", time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:  # through a file, as in `koopnet run`
        save_record(Calculation(atoms, WATER).run(label, uncoupled=False), Path(scratch, name))
        record = load_record(Path(scratch, name))
    steps = dict(record.seconds)
    if not label:
        with timed(steps, "descriptors"):
            koopnet.featurize([record.snapshot(name)], resources=Resources(cache=False))
    steps["in all"] = time.perf_counter() - start
    return steps, peak_gb()


def multigrid() -> float:
    """PySCF's own ground state of 32 waters, which is the yardstick on any machine."""
    settings = EngineSettings(basis="gth-dzvp", diffuse={"O": {"s": 0.07, "p": 0.07}})
    system = prepare(frames(32)[0], settings)
    cell = to_pyscf(system, ke_cutoff=150)
    solver = dft.RKS(cell, xc=settings.xc).set(conv_tol=settings.scf_tolerance, chkfile=None)
    solver = solver.multigrid_numint()
    return seconds(solver.kernel)


def labelled(atoms: Atoms) -> float:
    return seconds(lambda: Calculation(atoms, EngineSettings(eps_inf=3)).run())


def water(figures: Figures, molecules: int, label: bool, threads: int = 1) -> dict[str, float]:
    steps, peak = alone(snapshot, molecules, label, threads=threads)
    case = f"{molecules} waters, {'labelled' if label else 'predicted'}"
    case += f", {threads} cores" * (threads > 1)
    largest = molecules == 128
    for step, took in steps.items():
        figures.add(f"{case}, {step}", took, "s", 1800 if largest and step == "in all" else None)
    figures.add(f"{case}, peak memory", peak, "GB", 16 if largest else None)
    return steps


def skew(figures: Figures) -> None:
    """Sixteen atoms in an fcc cell and in a box."""
    for crystal in (("MgO", "rocksalt", 4.213), ("Si", "diamond", 5.431)):
        cells = bulk(*crystal).repeat(2), bulk(*crystal, cubic=True).repeat((2, 1, 1))
        skewed, box = (alone(labelled, atoms) for atoms in cells)
        figures.add(f"{crystal[0]}, orthogonal cell", box, "s")
        figures.add(f"{crystal[0]}, skewed cell", skewed / box, "times as long", 1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=64, help="the most molecules in a cell")
    options, figures = parser.parse_args(), Figures("engine")
    skew(figures)
    for molecules, target in SPEED_UPS.items():
        if molecules > options.largest:
            break
        fast, slow = (water(figures, molecules, label) for label in (False, True))
        gain = slow["in all"] / fast["in all"]
        figures.add(f"{molecules} waters, predicted", gain, "times as fast", target)
        if molecules == 32:
            before = figures.add("32 waters, PySCF's ground state", alone(multigrid), "s")
            figures.add("32 waters, ground state", fast["ground_state"] / before, "of that", 0.5)
