"""One labelled snapshot with the engine, on all cores: python engine.py [water32 cssni3-250K]."""

import sys
import time
from pathlib import Path

import ase.io
from synthetic import peak_gb

from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings

GEOMETRIES = Path(__file__).parents[1] / "experiments" / "geometries"

for name in sys.argv[1:] or ["water8"]:
    settings = (
        EngineSettings(eps_inf=1.78) if "water" in name else EngineSettings("pbesol", eps_inf=6)
    )
    start = time.perf_counter()
    record = Calculation(ase.io.read(GEOMETRIES / f"{name}.xyz", 0), settings).run()
    steps = ", ".join(f"{step} {took:.1f}" for step, took in record.seconds.items())
    print(
        f"{name}: {time.perf_counter() - start:.0f} s ({steps}), peak so far {peak_gb():.1f} GB",
        flush=True,
    )
