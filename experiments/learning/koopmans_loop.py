"""The whole loop of `koopnet screen` with kcp.x, on 20 snapshots of 4 waters, in CPU seconds.

Usage: python -m experiments.learning.koopmans_loop FOLDER, with koopmans 1.2 and its codes on the
PATH. It resumes, and takes about half an hour on one core. Last, one snapshot is computed in full,
for its time and error.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path

import ase.io
import pandas as pd

import koopnet
from experiments.study import HERE, resumable

work, frames = Path(sys.argv[1]).absolute(), ase.io.read(HERE / "geometries/water4.xyz", ":")
SCREEN = [sys.executable, "-m", "koopnet", "screen", "data.path=run", "output=out", "cache=cache"]


def koopmans_run(name: str, images: list, workflow: dict) -> dict:
    content = json.loads((HERE / "geometries/h2o-liquid.json").read_text())
    content["workflow"] |= workflow
    (work / name).mkdir(parents=True, exist_ok=True)
    (work / name / "h2o.json").write_text(json.dumps(content))
    ase.io.write(work / name / "snapshots.xyz", images)
    return timed(["koopmans", "run", "h2o.json"], work / name)


def timed(command: list[str], folder: Path) -> dict:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, check=True)
    return {"cpu_seconds": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before}


def step(name: str) -> dict:
    if name == "densities":
        return koopmans_run("run", frames, {"orbital_groups": [0] * 24})
    if name.startswith("screen"):
        row, summary = timed(SCREEN, work), json.loads((work / "out/summary.json").read_text())
        return row | {
            key: summary[key] for key in ("labels", "expected_error_meV", "labels_needed")
        }
    if name.startswith("labels"):
        return timed(["sh", "out/labels/run.sh"], work)
    row, (exact,) = koopmans_run("full", frames[-2:-1], {}), koopnet.read(work / "full")
    ours = pd.read_csv(work / "out/eigenvalues.csv").eigenvalue_eV.to_numpy()[-48:-24]
    return row | {
        "error_meV": 1000 * abs(ours - exact.hamiltonian.eigenvalues(exact.alphas).numpy()).mean()
    }


steps = ["densities", "screen 1"]
while resumable("koopmans_loop", steps, step).set_index("name").labels_needed[steps[-1]]:
    steps += [f"labels {len(steps) // 2}", f"screen {len(steps) // 2 + 1}"]
seconds = resumable("koopmans_loop", [*steps, "one in full"], step).set_index("name").cpu_seconds
print(f"Speed-up: {len(frames) * seconds['one in full'] / seconds[steps].sum():.1f}")
