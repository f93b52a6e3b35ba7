"""``koopnet bands`` beside the whole DFPT workflow of ``koopmans``, for silicon on one core.

It needs pw.x, pw2wannier90.x, wannier90.x and kcw.x on the path.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ase.build import bulk
from figures import EXPERIMENTS, Figures

_ONE_CORE = {"OMP_NUM_THREADS": "1", "PARA_PREFIX": ""}
_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def wall_seconds(folder: Path, *command: object) -> float:
    start, environment = time.perf_counter(), os.environ | _ONE_CORE | _AS_ROOT
    words = list(map(str, command))
    subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def compare(folder: Path, koopmans: Path) -> None:
    sys.path.append(str(EXPERIMENTS.parent))
    from experiments.validation.kcw import CASES

    (folder / "in.json").write_text(json.dumps(CASES["Si"]))
    bulk("Si", a=5.431).write(folder / "Si.cif")
    figures = Figures("workflow")
    figures.add("koopmans, 2 repeats", wall_seconds(folder, koopmans, "run", "in.json"), "s")
    for repeats in (2, 4):
        settings = "structure=Si.cif", f"supercell={repeats}", f"output=bands{repeats}"
        seconds = wall_seconds(folder, sys.executable, "-m", "koopnet", "bands", *settings)
        figures.add(f"bands, {repeats} repeats", seconds, "s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--koopmans", type=Path, required=True, help="the command of that name")
    options = parser.parse_args()
    if shutil.which("kcw.x"):
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch), options.koopmans.absolute())
    else:
        print("kcw.x is not on the path, so the workflow of koopmans is not timed")
