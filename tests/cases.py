"""The systems and helpers that several test files share."""

import resource
import subprocess
import sys
from pathlib import Path

import ase
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.neighborlist import neighbor_list
from conftest import DATA
from sklearn.ensemble import RandomForestRegressor

from koopnet import models
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.wavefunctions import ground_states

KOOPNET = [sys.executable, "-m", "koopnet"]
HYDRIDE = bulk("LiH", "rocksalt", 4.08)
SOLIDS = {atoms.info["name"]: atoms for atoms in ase.io.read(DATA / "solids.xyz", ":")}
H2 = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[4, 4, 4.5])
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

LEARNERS = {
    "oneshot": models.OneShot,
    "average": models.Average,
    "self_hartree": models.SelfHartreeLine,
    "ridge": models.Ridge,
    "ridge_cv": lambda: models.Ridge("cv"),
    "kernel_ridge": models.KernelRidge,
    "low_rank": lambda: models.KernelRidge(max_rank=20),
    "mlp": lambda: models.MLP(epochs=30, members=2),
    "bayesian": models.BayesianLinear,
    "gaussian_process": models.GaussianProcess,
    "split": lambda: models.SplitByFilling(models.BayesianLinear()),
    "groups": lambda: models.FeatureGroups(models.SplitByFilling(models.Ridge()), ["field"]),
    "sklearn": lambda: models.ScikitLearn(RandomForestRegressor(5)),
    "pretrained": models.Pretrained,
    "relaxation": models.RelaxationProcess,
    "distortion": models.DistortionRegression,
}


def unscreened(atoms, supercell, eps_inf, **options):
    settings = EngineSettings(eps_inf=eps_inf, screening="gradient", split_eV=1.0, **options)
    result = Calculation(prepare_crystal(atoms, settings, supercell), settings)
    result.run(label=False)
    return result


def ground_state(atoms, **options):
    settings = EngineSettings(**options)
    return ground_states(prepare(atoms, settings), settings)[0]


def write_trajectory(lengths):
    ase.io.write(
        "md.xyz",
        [Atoms("H4", [[0, 0, 0], [0, 0, d], [2.5, 0, 0], [2.5, 0.75, 0]]) for d in lengths],
    )


def limited(kind, size, *arguments):
    result = subprocess.run(
        [*KOOPNET, *arguments],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(kind, (size, size)),
    )
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


class Springs(Calculator):
    """Of k eV/Å², to the first and second neighbours. Their distances default to diamond's."""

    implemented_properties = ("forces",)

    def __init__(self, k, near=3.567 * 3**0.5 / 4, far=3.567 / 2**0.5):
        super().__init__()
        self.k, self.near, self.far = k, near, far

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        i, lengths, vectors = neighbor_list("idD", atoms, 1.1 * self.far)
        rest = np.where(lengths < 1.1 * self.near, self.near, self.far)
        self.results["forces"] = forces = np.zeros((len(atoms), 3))
        np.add.at(forces, i, self.k * (1 - rest / lengths)[:, None] * vectors)


def springs_from(file):
    return Springs(float(Path(file).read_text()))
