"""A benchmark's figures, printed and stored in ``experiments/results`` as they arrive."""

import multiprocessing
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


class Figures:
    """Each run starts its file anew, so that all figures in a file are of one run."""

    def __init__(self, name: str) -> None:
        self.path, self.rows = EXPERIMENTS / "results" / f"bench_{name}.csv", []

    def add(self, quantity: str, value: float, unit: str, target: float | None = None) -> float:
        self.rows.append({"quantity": quantity, "value": value, "unit": unit, "target": target})
        pd.DataFrame(self.rows).to_csv(self.path, index=False, float_format="%.4g")
        aim = "" if target is None else f" (target {target:g})"
        print(f"{quantity}: {value:.4g} {unit}{aim}", flush=True)
        return value


def alone(work: Callable[..., Any], *arguments: object, threads: int = 1) -> Any:
    """In a process of its own, which starts cold and has its own peak of memory."""
    os.environ["OMP_NUM_THREADS"] = str(threads)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)
