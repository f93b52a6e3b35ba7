"""Descriptors at the paper's size, against one FFT, one plain read, and `koopmans` 1.2.0."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from synthetic import orbital, seconds, write_run, write_xml

import koopnet
from koopnet.data import Resources

ORBITALS, POINTS, SIDE = 192, 108, 9.81
FCC = SIDE / 2 ** (1 / 3) * (1 - torch.eye(3, dtype=torch.float64))


def from_memory() -> float:
    """Returns the seconds that one FFT takes."""
    distinct = [
        orbital(index, POINTS, SIDE) for index in range(48)
    ]  # far more than any cache holds
    grids, total = distinct * (ORBITALS // 48), 2 * sum(distinct)
    centers = SIDE * torch.rand(
        ORBITALS, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    fft = seconds(lambda: [torch.fft.rfftn(grid).shape for grid in grids], 3) / ORBITALS
    print(f"one rfftn: {1e3 * fft:.1f} ms")

    descriptor, cubic = koopnet.PowerSpectrum(), SIDE * torch.eye(3, dtype=torch.float64)
    for name, cell in (("orthogonal", cubic), ("skewed", FCC)):
        first, later = (
            seconds(lambda c=cell: descriptor(grids, total, c, centers), n) / ORBITALS
            for n in (1, 3)
        )
        print(
            f"power spectrum from memory, {name}: "
            f"{later / fft:.2f} FFTs an orbital ({first / fft:.2f} for a new cell)"
        )
    singles = [grid.float() for grid in distinct] * (ORBITALS // 48)
    single = seconds(lambda: descriptor(singles, total.float(), cubic, centers), 3) / ORBITALS
    print(f"the orthogonal cell in float32: {single / fft:.2f} FFTs an orbital")
    return fft


def from_files(root: Path, fft: float) -> float:
    """Returns the seconds from files to power spectra."""
    files = sorted(write_run(root, ORBITALS, POINTS, SIDE).glob("*.dat"))
    plain = seconds(lambda: [len(path.read_bytes()) for path in files], 3)
    print(f"one plain read, from the page cache: {plain:.2f} s")

    def load() -> list[torch.Size]:
        (snapshot,) = koopnet.read(root)
        return [snapshot.total_density.shape, *(grid.shape for grid in snapshot.orbital_densities)]

    print(f"files to checked densities: {seconds(load, 3) / plain:.1f} plain reads")

    def timed(
        descriptor: koopnet.Descriptor | None, cache: Path | bool = False, repeats: int = 2
    ) -> float:
        return seconds(
            lambda: koopnet.load_dataset(root, descriptor, Resources(cache=cache)), repeats
        )

    spectra, default = timed(koopnet.PowerSpectrum()), timed(None)
    print(f"files to power spectra: {spectra:.2f} s, {spectra / plain:.1f} plain reads")
    print(
        f"files to the default features: {default:.2f} s, "
        f"{default / ORBITALS / fft:.1f} FFTs an orbital"
    )
    filling, hit = (timed(koopnet.PowerSpectrum(), root / "cache", 1) for _ in range(2))
    print(f"power spectra into an empty cache: {filling:.2f} s; out of the cache: {hit:.2f} s")
    return spectra


def against_koopmans(python: str, folder: Path, ours: float) -> None:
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
    each = (many - one) / 16
    total = one + (ORBITALS - 1) * each
    print(
        f"koopmans: {one - each:.0f} s to set up, {each:.1f} s an orbital, {total:.0f} s in all: "
        f"{total / ours:.0f} times ours"
    )


def float32_error() -> None:
    """On three test snapshots of the bundled liquid, with a model trained in float64."""
    training, test = koopnet.load_dataset("water8").split(10)
    exact, model = test.split(3)[0], koopnet.train(training)
    single = koopnet.featurize(
        koopnet.read("water8")[10:13], None, Resources(precision="float32", cache=False)
    )
    spectra = [data.with_groups(["power_spectrum"]).features for data in (single, exact)]
    levels = [torch.cat([p.eigenvalues for p in model.estimate(data)]) for data in (single, exact)]
    print(
        "float32: power spectrum off by "
        f"{(spectra[0] - spectra[1]).abs().max() / spectra[1].abs().max():.0e} of its maximum,"
    )
    print(f"  eigenvalues by at most {1000 * (levels[0] - levels[1]).abs().max():.3f} meV")


def start_up() -> None:
    for arguments in (["--help"], ["train", "data.n_trian=3"]):
        command = [sys.executable, "-m", "koopnet", *arguments]
        took = seconds(lambda c=command: subprocess.run(c, capture_output=True), 3)
        print(f"koopnet {' '.join(arguments)}: {took:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--koopmans", help="the Python of an environment with koopmans==1.2.0 (needs 10 GB)"
    )
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    start_up()
    float32_error()
    with tempfile.TemporaryDirectory() as scratch:
        ours = from_files(Path(scratch), from_memory())
        if options.koopmans:
            against_koopmans(options.koopmans, Path(scratch), ours)
