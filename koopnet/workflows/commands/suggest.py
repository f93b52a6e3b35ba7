"""``suggest``: which ab initio α to compute next."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from koopnet.evaluation.selection import Choice, rank_orbitals
from koopnet.models import Prediction, load_model
from koopnet.models.uncertainty.suspects import without_suspects
from koopnet.report.tables import Table, snapshot_frame, write_csv
from koopnet.runtime.errors import KoopnetError, check_number
from koopnet.runtime.progress import progress
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job


@dataclass(frozen=True)
class Settings:
    data: DataSource
    checkpoint: Path
    count: int

    def __post_init__(self) -> None:
        check_number("count", self.count, 1, whole=True)


def run(job: Job, settings: Settings) -> None:
    source, checkpoint, limit = settings.data, settings.checkpoint, settings.count
    model = load_model(checkpoint, job.resources.device)
    data = without_suspects(source.load_for(model, checkpoint, job.resources), source.trust)[0]
    if all(one.exact_alphas().isfinite().all() for one in data.by_snapshot()):
        raise KoopnetError(f"{source}: every orbital has its ab initio α already")
    predictions = model.estimate(data)
    choices = progress(itertools.islice(rank_orbitals(model, predictions), limit), "Ranking", limit)
    orbitals = pd.DataFrame([_row(choice, predictions[choice.snapshot]) for choice in choices])
    snapshots = _rank_snapshots(predictions, orbitals)
    write_csv(job.folder / "suggested_orbitals.csv", orbitals)
    write_csv(job.folder / "suggested_snapshots.csv", snapshots)

    _table(orbitals.head(20)).print()
    print(f"If only whole snapshots can be computed, start with {snapshots.snapshot.iloc[0]}.")
    print(f"Rankings: {job.destination / 'suggested_orbitals.csv'} and suggested_snapshots.csv")


def _row(choice: Choice, prediction: Prediction) -> dict[str, Any]:
    data, index = prediction.data, choice.orbital
    row = {
        "snapshot": prediction.info.name,
        "orbital": index + 1,
        "spin": int(data.spin[index]),
        "index_in_spin": int((data.spin[: index + 1] == data.spin[index]).sum()),  # as in kcp.x
        "occupied": bool(data.occupied[index]),
        "variance_share": choice.share,
    }
    return row | (
        {"remaining_error_meV": choice.remaining_meV} if prediction.info.hamiltonian else {}
    )


def _rank_snapshots(predictions: Sequence[Prediction], orbitals: pd.DataFrame) -> pd.DataFrame:
    """The snapshots by the variance that their suggestions remove, then by their expected error."""
    frame = snapshot_frame([prediction.with_labels() for prediction in predictions])
    frame = frame.filter(["snapshot", "labels", "expected_error_meV", "flagged"])
    shares = orbitals.groupby("snapshot").variance_share.sum()
    frame["variance_share"] = frame.snapshot.map(shares).fillna(0)
    keys = [key for key in ("variance_share", "expected_error_meV") if key in frame]
    return frame.sort_values(keys, ascending=False)


def _table(orbitals: pd.DataFrame) -> Table:
    columns = {
        "snapshot": orbitals.snapshot,
        "orbital": orbitals.index_in_spin.map(str),
        "spin": orbitals.spin.map(str),
        "variance\nremoved": orbitals.variance_share.map("{:.1%}".format),
    }
    if "remaining_error_meV" in orbitals:
        columns["error left\n(meV)"] = orbitals.remaining_error_meV.map("{:.1f}".format)
    return Table(
        "Compute these next, in order", list(columns), pd.DataFrame(columns).values.tolist()
    )
