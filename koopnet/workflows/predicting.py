"""``predict`` and ``suggest``."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from koopnet.core.errors import KoopnetError, check_number, warn
from koopnet.core.progress import progress
from koopnet.evaluation.selection import rank_orbitals
from koopnet.io.alpha_files import write_alphas
from koopnet.models import Prediction, load_model
from koopnet.report.figure import Plot
from koopnet.report.spectra import trajectory_plots
from koopnet.report.tables import (
    Table,
    alpha_frame,
    edge_table,
    eigenvalue_frame,
    snapshot_frame,
    write_csv,
)
from koopnet.report.tensorboard import tensorboard
from koopnet.workflows.job import DataSource, Job
from koopnet.workflows.output import SETTINGS_FILE, folder_names
from koopnet.workflows.wording import count, flag_sentence, gap_sentence

_TABLES = {
    "alphas.csv": alpha_frame,
    "eigenvalues.csv": eigenvalue_frame,
    "snapshots.csv": snapshot_frame,
}


def run_predict(job: Job, source: DataSource, checkpoint: Path, keep_labels: bool) -> None:
    model = load_model(checkpoint, job.resources.device)
    predictions = model.estimate(source.load_for(model, checkpoint, job.resources))
    if keep_labels:
        predictions = [prediction.with_labels() for prediction in predictions]
    reserved = [*_TABLES, SETTINGS_FILE, "report.html", "figures", "tensorboard"]
    for name, p in zip(
        folder_names((p.info.name for p in predictions), reserved), predictions, strict=True
    ):
        write_alphas(job.folder / name, p.alphas, p.data.occupied, p.data.spin)
    origin = (
        f"α comes from {model.learner.name}, "
        f"trained on {count(len(model.provenance['snapshots']), 'snapshot')}."
    )
    answer = [gap_sentence(predictions), origin, flag_sentence(predictions)]
    job.report("Predictions", answer, {"Snapshots": write_predictions(job, predictions)}, model)


def write_predictions(job: Job, predictions: Sequence[Prediction]) -> list[Table | Plot]:
    """Write and print the tables. Returns what the report shows of them."""
    if odd := [p.info.name for p in predictions if (p.alphas <= 0).any() or (p.alphas > 1.1).any()]:
        warn(
            f"{count(len(odd), 'snapshot')}, first {odd[0]}, got an α outside (0, 1]. "
            "Do not use it."
        )
    for name, build in _TABLES.items():
        if not (frame := build(predictions)).empty:
            write_csv(job.folder / name, frame)
    plots = trajectory_plots(predictions)
    with tensorboard(job.folder, job.hyperparameters) as log:
        log.curves(
            "trajectory",
            {"gap_eV": [e["gap"].value for p in predictions if "gap" in (e := p.edges())]},
        )
        log.plots(plots)
    edge_table(predictions, 30).print()
    return [edge_table(predictions, 100), *plots]


def run_suggest(job: Job, source: DataSource, checkpoint: Path, limit: int) -> None:
    check_number("count", limit, 1, whole=True)
    model = load_model(checkpoint, job.resources.device)
    data = source.load_for(model, checkpoint, job.resources)
    if data.alphas.isfinite().all():
        raise KoopnetError(f"{source.path}: every orbital has its ab initio α already")
    predictions = model.estimate(data)
    rows = []
    for choice in progress(
        itertools.islice(rank_orbitals(model, predictions), limit), "Ranking", limit
    ):
        p = predictions[choice.snapshot]
        spin = p.data.spin[choice.orbital]
        rows.append(
            {
                "snapshot": p.info.name,
                "orbital": choice.orbital + 1,
                "spin": int(spin),
                "index_in_spin": int((p.data.spin[: choice.orbital + 1] == spin).sum()),
                "occupied": bool(p.data.occupied[choice.orbital]),
                "variance_share": choice.share,
                "remaining_error_meV": choice.remaining_meV if p.info.hamiltonian else float("nan"),
            }
        )
    orbitals = pd.DataFrame(rows)
    snapshots = snapshot_frame([p.with_labels() for p in predictions]).filter(
        regex="snapshot|labels|expected|flagged"
    )
    snapshots["variance_share"] = snapshots.snapshot.map(
        orbitals.groupby("snapshot").variance_share.sum()
    ).fillna(0)
    snapshots = snapshots.sort_values(
        snapshots.filter(regex="share|expected").columns[::-1].tolist(), ascending=False
    )
    write_csv(job.folder / "suggested_orbitals.csv", orbitals)
    write_csv(job.folder / "suggested_snapshots.csv", snapshots)

    body = [
        [
            r["snapshot"],
            r["index_in_spin"],
            r["spin"],
            f"{r['variance_share']:.1%}",
            f"{r['remaining_error_meV']:.1f}",
        ]
        for r in rows[:20]
    ]
    header = ["snapshot", "orbital", "spin", "variance\nremoved", "error left\n(meV)"]
    shown = len(header) - orbitals.remaining_error_meV.isna().all()
    cells = [[str(cell) for cell in row[:shown]] for row in body]
    Table("Compute these next, in order", header[:shown], cells).print()
    print(f"If only whole snapshots can be computed, start with {snapshots.snapshot.iloc[0]}.")
    print(f"Rankings: {job.destination / 'suggested_orbitals.csv'} and suggested_snapshots.csv")
