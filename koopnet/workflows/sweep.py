"""Reading a finished sweep."""

import json
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from koopnet.evaluation.metrics import QUANTITIES, objective
from koopnet.io.folders import subfolders
from koopnet.io.yaml_text import load_yaml
from koopnet.report.tables import Table, write_csv
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import PathLike, as_path, reading
from koopnet.workflows.job import flatten
from koopnet.workflows.output import FAILURE_FILE, SETTINGS_FILE


def load_sweep(path: PathLike) -> pd.DataFrame:
    """One row for each job of a multirun, the lowest validation error first.

    The columns are ``job``, ``status``, ``error`` (why it failed), ``objective``, each setting by
    its dotted name, and errors such as ``validation.gap_meV.mae`` and ``test.eigenvalues_meV.max``.
    """
    path = as_path(path)
    rows = [_row(folder) for folder in subfolders(path) if (folder / SETTINGS_FILE).exists()]
    if not rows:
        raise KoopnetError(f"{path}: holds no jobs of a koopnet sweep")
    return pd.DataFrame(rows).sort_values("objective", kind="stable", ignore_index=True)


def _row(folder: Path) -> dict[str, Any]:
    row: dict[str, Any] = {
        "job": folder.name,
        "status": "done",
        "error": None,
        "objective": math.nan,
    }
    with reading(folder / SETTINGS_FILE, "settings file"):
        row |= flatten(load_yaml(folder / SETTINGS_FILE))
    choices = [key for key in row if key.startswith("choices.")]
    row |= {key.removeprefix("choices."): row.pop(key) for key in choices}
    if (folder / FAILURE_FILE).exists():
        return row | {
            "status": "failed",
            "error": (folder / FAILURE_FILE).read_text("utf-8").strip(),
        }
    if (folder / "metrics.json").exists():
        with reading(folder / "metrics.json", "metrics file"):
            metrics = json.loads((folder / "metrics.json").read_bytes())
        test = {name: metrics[name] for name in QUANTITIES if name in metrics}
        row |= flatten({"validation": metrics.get("validation", {}), "test": test})
        row["objective"] = objective(metrics["validation"]) if "validation" in metrics else math.nan
    return row


def summarize_sweep(path: Path, swept: Sequence[str]) -> int:
    """Print the ranking and write ``summary.csv``. Returns the number of jobs that failed."""
    frame = load_sweep(path)
    write_csv(path / "summary.csv", frame)
    done, failed = frame[frame.status == "done"], frame[frame.status == "failed"]
    keys = [key for key in swept if key in frame]
    quantity = "eigenvalues_meV" if "validation.eigenvalues_meV.mae" in frame else "alpha"
    errors = [c for c in (f"validation.{quantity}.mae", f"test.{quantity}.mae") if c in frame]
    rows = [
        [job["job"], *(str(job[k]) for k in keys), *(f"{job[e]:.4g}" for e in errors)]
        for job in done.head(30).to_dict("records")
    ]
    header = ["job", *keys, *(column.partition(".")[0] for column in errors)]
    ranked = f" ranked by validation error in {quantity.replace('_meV', ' (meV)')}"
    caption = "Jobs" + ranked * bool(errors)
    Table(caption, header, rows).print()
    for job in failed.to_dict("records"):
        print(
            f"Job {job['job']} failed ({' '.join(f'{key}={job[key]}' for key in keys)}): "
            f"{job['error']}"
        )
    print(
        f"Summary: {path / 'summary.csv'}\nTensorBoard: "
        f"tensorboard --logdir {shlex.quote(str(path))}"
    )
    return len(failed)
