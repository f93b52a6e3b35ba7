"""The tables and files of every command that predicts."""

from collections.abc import Mapping, Sequence

from koopnet.io.koopmans.alpha_files import write_alphas, write_kcw_alphas
from koopnet.models import Prediction
from koopnet.report.figure import Plot
from koopnet.report.sentences import count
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
from koopnet.runtime.errors import warn
from koopnet.workflows.job import Job
from koopnet.workflows.output import SETTINGS_FILE, folder_names

_TABLES = {
    "alphas.csv": alpha_frame,
    "eigenvalues.csv": eigenvalue_frame,
    "snapshots.csv": snapshot_frame,
}


def write_alpha_files(
    job: Job, predictions: Sequence[Prediction], reserved: Sequence[str] = ()
) -> None:
    """A folder of kcp.x's or kcw.x's files a snapshot, with none of the ``reserved`` names."""
    reserved = [*reserved, *_TABLES, SETTINGS_FILE, "report.html", "figures", "tensorboard"]
    for name, p in zip(
        folder_names((p.info.name for p in predictions), reserved), predictions, strict=True
    ):
        contents = job.folder / name, p.alphas, p.data.occupied, p.data.spin
        if p.info.cells:
            write_kcw_alphas(*contents, p.info.cells)
        else:
            write_alphas(*contents)


def write_predictions(
    job: Job, predictions: Sequence[Prediction], frames: Mapping[str, int] | None = None
) -> list[Table | Plot]:
    """Write and print the tables. Returns what the report shows of them.

    ``frames`` gives each snapshot's place in its trajectory.
    """
    if odd := [p.info.name for p in predictions if (p.alphas <= 0).any() or (p.alphas > 1.1).any()]:
        warn(
            f"{count(len(odd), 'snapshot')} got an α outside (0, 1], and the first is {odd[0]}. "
            "Do not use those results."
        )
    for name, build in _TABLES.items():
        if not (table := build(predictions)).empty:
            table = table.assign(frame=table.snapshot.map(frames)) if frames else table
            write_csv(job.folder / name, table)
    plots = trajectory_plots(predictions)
    with tensorboard(job.folder, job.hyperparameters) as log:
        gaps = [edges["gap"].value for p in predictions if "gap" in (edges := p.edges())]
        log.curves("trajectory", {"gap_eV": gaps})
        log.plots(plots)
    edge_table(predictions, 30).print()
    return [edge_table(predictions, 100), *plots]
