"""Bands with predicted α, beside those for which every orbital is screened.

Usage: python -m experiments.validation.large_crystals [NAME ...]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import torch

from experiments.geometries.large_crystals import LARGE_CRYSTALS
from experiments.learning.crystal_prior import SURROGATE
from experiments.study import resumable
from koopnet.bands.solve import USUAL_TOLERANCE, BandSolver
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.report.bands import shown_window


def compute(name: str) -> dict:
    """The second calculation goes on from the first, so both have the same orbitals."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, start = CrystalFolder(Path(scratch)), time.perf_counter()
        settings = EngineSettings()
        crystal = prepare_crystal(LARGE_CRYSTALS[name], settings)
        folder.begin(crystal, settings)
        learned = BandSolver(settings, SURROGATE, USUAL_TOLERANCE)(crystal, folder)
        minutes, peak = (time.perf_counter() - start) / 60, resource.getrusage(0).ru_maxrss / 1e6
        print(learned, learned.record.seconds, flush=True)
        exact = BandSolver(settings, SURROGATE, tolerance_meV=0)(crystal, folder)
    errors, misses = learned.record.errors, 1000 * (learned.ki - exact.ki).abs()
    low, high = shown_window(float(exact.ki.min()), exact.gap)
    shown = misses[(exact.ki > low) & (exact.ki < high)]
    within = (learned.record.alphas - exact.record.alphas).abs() < 1.96 * errors.alphas
    return {
        "atoms": len(crystal.atoms),
        "orbitals": exact.record.n_screened,
        "labels": learned.record.n_screened,
        "gap": exact.gap,
        "gap_error_meV": 1000 * (learned.gap - exact.gap),
        "gap_std_meV": 1000 * errors.gap,
        "mean_error_meV": float(shown.mean()),
        "expected_meV": 1000 * errors.levels,
        "largest_error_meV": float(shown.max()),
        "covered": float(within[errors.alphas > 0].double().mean()),
        "minutes": minutes,
        "threads": torch.get_num_threads(),
        "peak_GB": peak,
    }


if __name__ == "__main__":
    resumable("large_crystals", sys.argv[1:] or LARGE_CRYSTALS, compute)
