"""What the studies share: their data, the learners of Table 1, and where results go."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import pandas as pd
from ase import Atoms
from matplotlib.figure import Figure

import koopnet
from koopnet import models
from koopnet.data import OrbitalDataset
from koopnet.engine.calculation import Calculation
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.errors import collected_warnings
from koopnet.storage.code import layers_digest
from koopnet.storage.tensor_files import digest

HERE = Path(__file__).parent
_SCRIPT = Path(sys.argv[0])
CODE = digest(layers_digest(["."]), _SCRIPT.read_text("utf-8") if _SCRIPT.is_file() else "")[:12]
DENSITY_GROUPS = ["power_spectrum", "monopoles", "field", "medium"]

PUBLISHED_KI = {"couplings": "ki", "screening": "gradient", "split_eV": 1.0, "spin_orbit": False}

RECIPE = models.FeatureGroups(models.Ridge(), ["power_spectrum"])
FROM_DENSITIES = models.FeatureGroups(models.BayesianLinear(), DENSITY_GROUPS)
DEFAULT = models.BayesianLinear()
OURS = {"paper's recipe": RECIPE, "densities only": FROM_DENSITIES, "default": DEFAULT}
BASELINES = {
    "oneshot": models.OneShot(),
    "average": models.SplitByFilling(models.Average()),
    "self-Hartree": models.SplitByFilling(models.SelfHartreeLine()),
}


def run(name: str) -> Path | str:
    """The engine run of that name: the bundled liquid, or one under ``runs/``."""
    return name if name == "water8" else HERE / "runs" / name


def dataset(name: str) -> OrbitalDataset:
    return koopnet.load_dataset(run(name))


def curves(
    learners: dict[str, koopnet.Learner],
    training: OrbitalDataset,
    test: OrbitalDataset,
    sizes: Sequence[int] | None,
) -> dict[str, pd.DataFrame]:
    return {
        name: koopnet.learning_curve(learner, training, test, sizes)
        for name, learner in learners.items()
    }


def table_1(results: dict[str, pd.DataFrame]) -> pd.DataFrame:
    frame = pd.concat(results, names=["model"]).reset_index(level=0)
    return frame.filter(regex="model|n_train|meV_ma").rename(
        columns=lambda name: name.replace("_meV", "")
    )


def save(name: str, numbers: pd.DataFrame, figure: Figure | None = None, show: bool = True) -> None:
    """The numbers go to ``results/``, and the figure to the docs."""
    (HERE / "results").mkdir(exist_ok=True)
    numbers.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.5g")
    if figure:
        (folder := HERE.parent / "docs" / "figures").mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=110)
    if show:
        print(
            f"\n{name}\n{numbers.to_string(index=False, float_format='{:.4g}'.format)}", flush=True
        )


def edges(record: Record, scale: float = 1) -> tuple[float, float]:
    """The KI band edges in eV, or with ``scale=0`` the DFT ones."""
    snapshot = record.snapshot("")
    levels = snapshot.hamiltonian.eigenvalues(scale * snapshot.alphas)
    n = record.system.whole.n_occupied
    return levels[n - 1].item(), levels[n].item()


def ionization(atoms: Atoms) -> dict:
    """A molecule's ionization potential and electron affinity, without spin-orbit coupling."""
    with collected_warnings() as warnings:
        record = Calculation(atoms, EngineSettings(spin_orbit=False)).run()
    levels = (-level for scale in (0, 1) for level in edges(record, scale))
    row = dict(zip(("pbe_ip", "pbe_ea", "ki_ip", "ki_ea"), levels, strict=True))
    return {"formula": atoms.get_chemical_formula(), **row, "warning": "; ".join(warnings)}


def resumable(study: str, names: Iterable[str], compute: Callable[[str], dict]) -> pd.DataFrame:
    """One row for each name, saved as it arrives.

    A row in ``results/`` is taken as it is only if the same code made it: koopnet's and the
    running script's. Any other stays in the file until its successor is there.
    """
    path, names = HERE / "results" / f"{study}.csv", list(names)

    def stored() -> dict[str, dict]:
        """Read anew each time, since another process may be computing other names."""
        found = pd.read_csv(path, dtype={"code": str}).to_dict("records") if path.exists() else []
        return {str(row["name"]): row for row in found}

    rows = stored()
    for name in names:
        if rows.get(str(name), {}).get("code") != CODE:
            start = time.perf_counter()
            try:
                row = compute(name)
            except koopnet.KoopnetError as error:
                row = {"refused": str(error)}
            seconds = round(time.perf_counter() - start)
            rows = stored() | {str(name): {"name": name, **row, "seconds": seconds, "code": CODE}}
            print(rows[str(name)], flush=True)
            save(study, pd.DataFrame(rows.values()), show=False)
    return pd.DataFrame([rows[str(name)] for name in names])
