"""``predict``."""

from collections.abc import Sequence
from pathlib import Path

from koopnet.core.errors import warn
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
