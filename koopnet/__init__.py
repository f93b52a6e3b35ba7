"""Machine-learned screening parameters for Koopmans functionals.

The names below are imported on first use, so that the command line starts without torch.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from koopnet.runtime.errors import KoopnetError, KoopnetWarning
from koopnet.runtime.version import __version__

if TYPE_CHECKING:
    from koopnet.bands.calculate import calculate_bands
    from koopnet.core.field import Field
    from koopnet.core.hamiltonian import KIHamiltonian
    from koopnet.core.snapshot import Snapshot
    from koopnet.data import OrbitalDataset, featurize, load_dataset, read
    from koopnet.descriptors import Descriptor, PowerSpectrum
    from koopnet.engine.bands.band_structure import BandStructure
    from koopnet.engine.calculation import calculate
    from koopnet.evaluation import evaluate, learning_curve
    from koopnet.io.grids.fields import read_field
    from koopnet.io.trajectory import read_trajectory
    from koopnet.models import Learner, Model, load_model, train
    from koopnet.thermal.calculate import calculate_thermal
    from koopnet.thermal.result import ThermalBands
    from koopnet.workflows.sweep import load_sweep

# Threads that spin while they wait are several times as slow as one, once a core has other work.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

_HOMES = {
    "core.field": ["Field"],
    "core.hamiltonian": ["KIHamiltonian"],
    "core.snapshot": ["Snapshot"],
    "data": ["OrbitalDataset", "featurize", "load_dataset", "read"],
    "descriptors": ["Descriptor", "PowerSpectrum"],
    "engine.calculation": ["calculate"],
    "engine.bands.band_structure": ["BandStructure"],
    "bands.calculate": ["calculate_bands"],
    "evaluation": ["evaluate", "learning_curve"],
    "io.grids.fields": ["read_field"],
    "io.trajectory": ["read_trajectory"],
    "models": ["Learner", "Model", "load_model", "train"],
    "thermal.calculate": ["calculate_thermal"],
    "thermal.result": ["ThermalBands"],
    "workflows.sweep": ["load_sweep"],
}

__all__ = [
    "BandStructure", "Descriptor", "Field", "KIHamiltonian", "KoopnetError", "KoopnetWarning",
    "Learner", "Model", "OrbitalDataset", "PowerSpectrum", "Snapshot", "ThermalBands",
    "__version__", "calculate", "calculate_bands", "calculate_thermal", "evaluate", "featurize",
    "learning_curve", "load_dataset", "load_model", "load_sweep", "read", "read_field",
    "read_trajectory", "train",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name == home:
            return import_module(f"koopnet.{home}")
        if name in names:
            return getattr(import_module(f"koopnet.{home}"), name)
    raise AttributeError(f"module 'koopnet' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
