"""Descriptors at the paper's size, against one FFT, one plain read, and `koopmans` 1.2.0."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from figures import Figures
from synthetic import orbital, seconds, write_run, write_xml

import koopnet
from koopnet.data import Resources
from koopnet.descriptors import PowerSpectrum, UncoupledResponse, default_descriptor
from koopnet.descriptors.base import stream

ORBITALS, POINTS, SIDE = 192, 108, 9.81
FFTS = "FFTs an orbital"
FCC = SIDE / 2 ** (1 / 3) * (1 - torch.eye(3, dtype=torch.float64))


def from_memory(figures: Figures) -> None:
    distinct = [orbital(index, POINTS, SIDE) for index in range(48)]  # more than any cache holds
    grids, total = distinct * (ORBITALS // 48), 2 * sum(distinct)
    generator = torch.Generator().manual_seed(0)
    centers = SIDE * torch.rand(ORBITALS, 3, dtype=torch.float64, generator=generator)
    ffts = seconds(lambda: [torch.fft.rfftn(grid).shape for grid in grids], 3)
    figures.add("one FFT", 1e3 * ffts / ORBITALS, "ms")

    spectrum, cubic = PowerSpectrum(), SIDE * torch.eye(3, dtype=torch.float64)
    for name, cell, target in (("orthogonal", cubic, 1), ("skewed", FCC, 2)):
        first, later = (
            seconds(partial(spectrum, grids, total, cell, centers), repeats) for repeats in (1, 3)
        )
        figures.add(f"power spectrum, {name} cell", later / ffts, FFTS, target)
        figures.add(f"power spectrum, {name} cell not seen before", first / ffts, FFTS)

    parts = [part for part in default_descriptor().parts if not isinstance(part, UncoupledResponse)]
    for less, chosen, target in (("", parts, 4), (" less the power spectrum", parts[1:], None)):
        took = seconds(partial(stream, chosen, grids, total, cubic, None, mixed=True), 2)
        figures.add(f"default features{less}", took / ffts, FFTS, target)


def from_files(figures: Figures, root: Path) -> float:
    """Returns the seconds from files to power spectra."""
    files = sorted(write_run(root, ORBITALS, POINTS, SIDE).glob("*.dat"))
    plain = seconds(lambda: [len(path.read_bytes()) for path in files], 3)
    figures.add("one plain read of all files", plain, "s")

    def load() -> list[torch.Size]:
        (snapshot,) = koopnet.read(root)
        return [snapshot.total_density.shape, *(grid.shape for grid in snapshot.orbital_densities)]

    def timed(descriptor: koopnet.Descriptor | None, cache: Path | bool, repeats: int) -> float:
        return seconds(
            lambda: koopnet.load_dataset(root, descriptor, Resources(cache=cache)), repeats
        )

    figures.add("files to checked densities", seconds(load, 3) / plain, "plain reads", 3)
    figures.add("files to default features", timed(None, False, 2), "s")
    figures.add("power spectra out of the cache", timed(PowerSpectrum(), root / "cache", 2), "s")
    return figures.add("files to power spectra", timed(PowerSpectrum(), False, 2), "s")


def against_koopmans(figures: Figures, python: str, folder: Path, ours: float) -> None:
    """It is timed on 1 orbital and on 17, and the line is carried on to 192."""
    grids = [orbital(index, POINTS, SIDE) for index in range(17)]
    write_xml(folder / "total.xml", 2 * sum(grids), "CHARGE-DENSITY")
    for index, grid in enumerate(grids):
        write_xml(folder / f"{index}.xml", grid, "EFFECTIVE-POTENTIAL")
    command = [python, str(Path(__file__).with_name("time_koopmans.py")), str(folder), str(SIDE)]
    threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    one, many = (
        float(subprocess.check_output([*command, n], env=threads).split()[-1]) for n in ("1", "17")
    )
    total = figures.add("koopmans 1.2.0", one + (ORBITALS - 1) * (many - one) / 16, "s")
    figures.add("koopmans 1.2.0 against our power spectra", total / ours, "times as long")


def rounding(figures: Figures) -> None:
    """On three test snapshots of the bundled liquid, with a model trained in float64."""
    model, levels = koopnet.train(koopnet.load_dataset("water8").split(10)[0]), {}
    for precision in ("float64", "mixed", "float32"):
        resources = Resources(precision=precision, cache=False)
        data = koopnet.featurize(koopnet.read("water8")[10:13], None, resources)
        levels[precision] = torch.cat([p.eigenvalues for p in model.estimate(data)])
    for precision in ("mixed", "float32"):
        error = float((levels[precision] - levels["float64"]).abs().max())
        figures.add(f"precision={precision}, largest change of a level", 1000 * error, "meV")


def start_up(figures: Figures) -> None:
    for arguments in (["--help"], ["train", "data.n_trian=3"]):
        command = [sys.executable, "-m", "koopnet", *arguments]
        took = seconds(partial(subprocess.run, command, capture_output=True), 3)
        figures.add(f"koopnet {' '.join(arguments)}", took, "s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--koopmans", help="the Python of an environment with koopmans==1.2.0 (needs 10 GB)"
    )
    parser.add_argument("--threads", type=int, default=1)
    options, figures = parser.parse_args(), Figures("descriptors")
    torch.set_num_threads(options.threads)
    from_memory(figures)
    with tempfile.TemporaryDirectory() as scratch:
        ours = from_files(figures, Path(scratch))
        if options.koopmans:
            against_koopmans(figures, options.koopmans, Path(scratch), ours)
    rounding(figures)
    start_up(figures)
