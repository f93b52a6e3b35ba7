"""Densities of any size, and a `koopmans` run that holds them, for the benchmarks."""

import math
import resource
import struct
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from koopnet.numerics.units import BOHR


def orbital(index: int, points: int, side: float) -> Tensor:
    """Three Gaussians close together in a cubic cell of ``side`` Å. It integrates to 1."""
    rng = np.random.default_rng(index)
    density, x = (
        torch.zeros(points, points, points, dtype=torch.float64),
        torch.arange(points).double(),
    )
    for center in rng.random(3) * side + rng.normal(0, 0.3, (3, 3)):
        offsets = (x * side / points - torch.tensor(center)[:, None] + side / 2) % side - side / 2
        a, b, c = torch.exp((-(offsets**2) / (2 * rng.uniform(0.35, 0.7) ** 2)).clamp(min=-25))
        density += a[:, None, None] * b[:, None] * c
    return density / (density.mean() * side**3)


def write_run(root: Path, orbitals: int, points: int, side: float, snapshots: int = 1) -> Path:
    """Two thirds of the orbitals are occupied. Returns the folder of the densities."""
    occupied = 2 * orbitals // 3
    trial = root / "01-koopmans-dscf/02-calculate-screening-via-dscf/01-iteration-1/01-ki"
    (save := trial / "kc_60.save").joinpath("K00001").mkdir(parents=True)
    (trial / "ki.cpi").write_text(
        f"prefix='kc' ndw=60 nelup={occupied} neldw={occupied} nbnd={orbitals}"
    )
    (trial / "ki.cpo").write_text("JOB DONE")
    vectors = "".join(
        f"<a{i + 1}>{' '.join(map(str, v))}</a{i + 1}>"
        for i, v in enumerate(side / BOHR * np.eye(3))
    )
    (save / "data-file.xml").write_text(
        f"<Root><CELL><DIRECT_LATTICE_VECTORS>{vectors}</DIRECT_LATTICE_VECTORS></CELL>"
        '<IONS><ATOM.1 SPECIES="O" tau="0 0 0"/></IONS></Root>'
    )
    for suffix, name, count in (("", "", occupied), ("_emp", "_empty", orbitals - occupied)):
        lines = "".join(f"{i + 1} 0.6 1.0\n" for i in range(2 * count))
        (trial / f"file_alpharef{name}.txt").write_text(f"{2 * count}\n{lines}")
        values = "\n".join(f"{value:.15E}, 0.0" for value in np.eye(count).flat)
        for zero in ("", "0"):
            text = f'<H type="complex" size="{count**2}">{values}</H>'
            (save / f"K00001/hamiltonian{zero}{suffix}1.xml").write_text(text)

    total = torch.zeros(points, points, points, dtype=torch.float64)
    for index in range(orbitals):
        density, kind = orbital(index, points, side), "occ" if index < occupied else "emp"
        total += 2 * density * (index < occupied)
        write_binary(save / f"real_space_orb_density.{kind}.0.{index + 1:05d}.dat", density)
    write_binary(save / "charge-density.dat", total)
    for number in range(2, snapshots + 1):
        (folder := root / f"{number:02d}-koopmans-dscf").mkdir()
        (folder / trial.parents[1].name).symlink_to(trial.parents[1])
    return save


def write_binary(path: Path, density: Tensor) -> None:
    n = len(density)
    records = [bytes(4), f'<INFO nr1="{n}" nr2="{n}" nr3="{n}"/>'.encode()]
    for k, plane in enumerate((density * BOHR**3).permute(2, 1, 0).contiguous().numpy(), start=1):
        records += [
            bytes(4),
            f"<z.{k} >".encode(),
            bytes(4) + plane.tobytes(),
            bytes(4),
            f"</z.{k}>".encode(),
        ]
    path.write_bytes(
        b"".join(struct.pack("<i", len(r)) + r + struct.pack("<i", len(r)) for r in records)
    )


def write_xml(path: Path, density: Tensor, tag: str) -> None:
    n = len(density)
    with path.open("w") as file:
        file.write(f'<Root>\n<{tag}>\n<INFO nr1="{n}" nr2="{n}" nr3="{n}"/>\n')
        for k, plane in enumerate(
            (density * BOHR**3).permute(2, 1, 0).flatten(1).tolist(), start=1
        ):
            values = "\n".join(f"{value:.15E}" for value in plane)
            file.write(f'<z.{k} type="real" size="{n * n}">\n{values}\n</z.{k}>\n')
        file.write(f"</{tag}>\n</Root>\n")


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The shortest of some runs."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def peak_gb() -> float:
    """This process's own peak. ``ru_maxrss`` is a fallback, as it includes the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9  # macOS counts bytes
