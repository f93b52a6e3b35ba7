"""``koopnet screen`` beside kcw.x, in its α and in its time.

Usage: python -m experiments.validation.kcw [NAME ...]

It needs ``koopmans``, pw.x, wannier90.x, pw2wannier90.x and kcw.x on the path. The runs stay in
``runs/kcw``, and all of them take about half an hour on one core.
"""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil
import torch

import koopnet
from experiments.study import HERE, resumable
from koopnet.data.repeats import absorb
from koopnet.evaluation.selection import rank_orbitals
from koopnet.io.kcw.run import read_run
from koopnet.io.kcw.steps import outputs_in
from koopnet.runtime.errors import collected_warnings

RUNS = HERE / "runs/kcw"
BOND = [0.25, 0.25, 0.25]
# Without these, koopmans 1.2 fails on two spins. The labels then come from koopnet's own inputs.
UNSCREENED = {"calculate_alpha": False, "gb_correction": True}


def sites(*pairs: tuple[str | list[float], str]) -> list[dict]:
    return [
        {"site" if isinstance(s, str) else "fractional_site": s, "ang_mtm": l} for s, l in pairs
    ]


def crystal(
    cell: float | tuple[float, float],
    atoms: list[list],
    w90: dict | list,
    ecutwfc: float,
    bands: int,
    eps_inf: float,
    grid: tuple[int, ...] = (2, 2, 2),
    spin: int = 0,
    **workflow: object,
) -> dict:
    """``cell`` is an fcc lattice's constant in bohr, or a hexagonal one's with its c/a."""
    lattice = {"ibrav": 2, "celldms": {"1": cell}}
    if isinstance(cell, tuple):
        lattice = {"ibrav": 4, "celldms": {"1": cell[0], "3": cell[1]}}
    method = {"task": "singlepoint", "functional": "ki", "method": "dfpt", "init_orbitals": "mlwfs"}
    method |= {"pseudo_library": "PseudoDojo/0.4/PBE/SR/standard/upf", "calculate_bands": False}
    method |= {"eps_inf": eps_inf, "spin_polarized": bool(spin), "orbital_groups_spread_tol": 5e-4}
    return {
        "workflow": method | workflow,
        "atoms": {
            "cell_parameters": {"periodic": True, **lattice},
            "atomic_positions": {"units": "crystal", "positions": atoms},
        },
        "kpoints": {"grid": list(grid), "path": "GX" if lattice["ibrav"] == 2 else "GM"},
        "calculator_parameters": {
            "ecutwfc": float(ecutwfc),
            "pw": {"system": {"nbnd": bands, "tot_magnetization": spin}},
            "w90": w90 if isinstance(w90, dict) else {"projections": w90},
        },
    }


def silicon(second: list[float], **options: object) -> dict:
    w90 = {"projections": [sites((BOND, "sp3"))] * 2, "dis_froz_max": 10.6, "dis_win_max": 16.9}
    return crystal(10.2631, [["Si", 0, 0, 0], ["Si", *second]], w90, 24, 20, 12.7, **options)


def shells(*blocks: str) -> list[list[dict]]:
    """Each block is such as ``Ga l=2, N l=0``."""
    return [sites(*(tuple(entry.split()) for entry in block.split(","))) for block in blocks]


WURTZITE = [["Al", 1 / 3, 2 / 3, 0], ["Al", 2 / 3, 1 / 3, 0.5]]
WURTZITE += [["N", 1 / 3, 2 / 3, 0.382], ["N", 2 / 3, 1 / 3, 0.882]]
CASES = {
    "Si": silicon(BOND),
    "Si_rattled": silicon([0.262, 0.243, 0.256], orbital_groups_spread_tol=1e-6),
    "LiF": crystal(
        *(7.61, [["Li", 0, 0, 0], ["F", 0.5, 0.5, 0.5]]),
        *(shells("Li l=0", "F l=0", "F l=1", "Li l=0"), 60, 12, 2.0),
    ),
    "GaN": crystal(
        *(8.5, [["Ga", 0, 0, 0], ["N", *BOND]]),
        *(shells("Ga l=2, N l=0", "N l=1", "Ga l=0"), 56, 14, 5.6),
    ),
    "AlN": crystal(
        (5.88, 1.601), WURTZITE, shells("N l=0", "N l=1", "Al l=0"), 44, 16, 4.4, (2, 2, 1)
    ),
    "LiH_rattled": crystal(
        *(7.7, [["Li", 0, 0, 0], ["H", 0.52, 0.49, 0.5]]),
        [*shells("Li l=0", "H l=0"), sites((BOND, "l=0"), ([0.75] * 3, "l=0"))],
        *(24, 8, 4.1, (3, 1, 1)),
        **UNSCREENED,
        alpha_guess=[[0.6, 0.3, 0.2, 0.25]],
    ),
    "N_quartets": crystal(
        *(7.5, [["N", 0, 0, 0]]),
        {
            "up": {"projections": [*shells("N l=0", "N l=1"), sites(([0.5] * 3, "l=0"))]},
            "down": {"projections": shells("N l=0", "N l=1")},
        },
        *(30, 8, 1.8, (2, 1, 1), 3),
        **UNSCREENED,
        alpha_guess=[[0.5, 0.6, 0.6, 0.6, 0.3], [0.45, 0.55, 0.55, 0.55]],
    ),
    "Si_4x4x4": silicon(BOND, grid=(4, 4, 4)),
}


def cpu_seconds(*command: object, cwd: Path | None = None) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, check=False)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def screen(run: Path, output: Path | str, *settings: str) -> float:
    command = sys.executable, "-m", "koopnet", "screen", f"data.path={run}", f"output={output}"
    seconds = cpu_seconds(*command, "cache=false", *settings)
    if not Path(output, "summary.json").exists():
        raise koopnet.KoopnetError(f"screen failed on {run}")
    return seconds


def kcw_seconds(*folders: Path) -> float:
    """Of all screen steps, from the line that each ends with."""
    texts = (path.read_text() for folder in folders for path in outputs_in(folder))
    clocks = (re.search(r"KCW +: +(?:(\d+)m)? *([\d.]+)s CPU", t) for t in texts if "# niter" in t)
    return sum(60 * float(found[1] or 0) + float(found[2]) for found in clocks if found)


def errors(snapshot: koopnet.Snapshot) -> dict[str, float]:
    """Of the eigenvalues, with no label and with the two that koopnet would ask for."""
    truth = snapshot.hamiltonian.eigenvalues(snapshot.alphas)
    descriptors = koopnet.descriptors.FieldFeatures(), koopnet.descriptors.MediumFeatures()
    descriptor = koopnet.descriptors.Composite([*descriptors, koopnet.descriptors.EngineResponse()])
    data = koopnet.featurize([snapshot.without_labels()], descriptor)
    row, originals = {}, torch.zeros_like(data.occupied)
    originals[snapshot.translations.originals] = True
    for count in (0, 2):
        model = koopnet.train(data, koopnet.models.GaussianProcess(), trust="all")
        (prediction,) = model.estimate(data)
        misses = (prediction.eigenvalues - truth).abs()
        within = misses < 2 * prediction.eigenvalue_std + 1e-4  # kcw.x prints no more digits
        row |= {f"meV_{count}": 1000 * misses.mean().item()}
        row |= {f"expected_{count}": prediction.expected_error_meV}
        row |= {f"within_{count}": within.double().mean().item()}
        choices = rank_orbitals(model, [prediction], candidates=[originals])
        chosen = [choice.orbital for choice, _ in zip(choices, range(2), strict=False)]
        data.alphas[chosen] = snapshot.alphas[chosen]
    return row


def started(name: str) -> Path:
    (run := RUNS / name).mkdir(parents=True)
    (run / "in.json").write_text(json.dumps(CASES[name], indent=1))
    return run


def timed_in_part(name: str) -> dict:
    """kcw.x would take an hour for its two α. So three of its q-points stand for all 128."""
    shutil.rmtree(run := RUNS / name, ignore_errors=True)
    options = {"cwd": started(name), "stdout": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen(["koopmans", "run", "in.json"], **options) as process:
        while sum(path.read_text().count("rPi_q") for path in run.rglob("*.kso")) < 3:
            time.sleep(0.5)
            assert process.poll() is None
        children = psutil.Process(process.pid).children(recursive=True)
        seconds = max(sum(child.cpu_times()[:2]) for child in children if child.name() == "kcw.x")
        os.killpg(process.pid, signal.SIGKILL)
    with tempfile.TemporaryDirectory() as scratch:
        return {"labels": 2, "kcw_s": seconds * 128 / 3, "koopnet_s": screen(run, f"{scratch}/out")}


def compute(name: str) -> dict:
    if name == "Si_4x4x4":
        return timed_in_part(name)
    run, added = RUNS / name, RUNS / f"{name}.screen"
    if not run.exists():
        cpu_seconds("koopmans", "run", "in.json", cwd=started(name))
    with collected_warnings(), tempfile.TemporaryDirectory() as scratch:
        snapshots = list(koopnet.read(run))
        if snapshots[0].alphas is None:
            if not added.exists():
                screen(run, added, "tolerance_meV=0")
                cpu_seconds("sh", added / "labels/run.sh")
            absorb(snapshots, *read_run(added / "labels", labels_only=True))
        (snapshot,) = snapshots
        row = {"labels": int(snapshot.computed.sum()), **errors(snapshot)}
        row["kcw_s"] = kcw_seconds(run, *[added / "labels"] * added.exists())
        row["koopnet_s"] = screen(run, f"{scratch}/out", "data.n_train=0")
        if not snapshot.spin.any():
            snapshot.plane_waves = replace(snapshot.plane_waves, pseudos=None)
            snapshot._fingerprint = None
            row |= {f"stand_in_{key}": value for key, value in errors(snapshot).items()}
    return row


if __name__ == "__main__":
    print(resumable("kcw", sys.argv[1:] or CASES, compute).round(2).to_string())
