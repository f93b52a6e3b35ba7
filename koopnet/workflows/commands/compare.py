"""``compare``: every learner on the same split."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from koopnet.descriptors import Descriptor
from koopnet.evaluation.curves import default_sizes, learning_curve
from koopnet.evaluation.metrics import QUANTITIES, score
from koopnet.models import Learner, train
from koopnet.models.folds import has_many_materials
from koopnet.models.uncertainty.suspects import check_labels, entries, without_suspects
from koopnet.report.accuracy import learning_curves, parity, prediction_sections
from koopnet.report.page import Sections
from koopnet.report.sentences import (
    count,
    coverage_sentence,
    error_phrase,
    flag_sentence,
    suspect_sentences,
)
from koopnet.report.tables import error_table, write_csv
from koopnet.report.tensorboard import tensorboard
from koopnet.runtime.errors import KoopnetError, check_number, warn
from koopnet.runtime.progress import progress
from koopnet.storage.files import write_json
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job

_BASELINES = ("oneshot", "average", "self_hartree")  # one row each in the table, as in the paper


@dataclass(frozen=True)
class Settings:
    data: DataSource
    descriptor: Descriptor | None
    models: Mapping[str, Learner]
    sizes: list[int] | int | None
    enough_meV: float

    def __post_init__(self) -> None:
        check_number("enough_meV", self.enough_meV, 0)


def run(job: Job, settings: Settings) -> None:
    source, learners = settings.data, settings.models
    if source.n_train == 0:
        raise KoopnetError("data.n_train=0 leaves compare nothing to train on")
    sizes = settings.sizes if isinstance(settings.sizes, list | None) else [settings.sizes]
    usual = [one for one in learners.values() if not one.needs_many_materials]
    data = source.load(settings.descriptor, job.resources, usual or learners.values())
    training, test = source.split(data, share=0.5)
    training, left_out = without_suspects(training, source.trust)
    counted = check_labels(test, source.trust)
    if usual and not ("polarization" in data.groups and has_many_materials(training)):
        learners = {name: one for name, one in learners.items() if one in usual}
    if len(test) == 0:
        raise KoopnetError(
            f"{source}: no labelled snapshot is left to test on. Lower data.n_train, or label more."
        )
    largest = len(training.snapshots)
    for size in sizes or []:
        check_number("sizes", size, 1, largest, whole=True)
    if not (sizes or source.holds_out(data)):
        sizes = default_sizes(largest)
    sizes = sorted({*(sizes or []), largest})

    curves = {}
    for name, learner in progress(learners.items(), "Models"):
        try:
            curves[name] = learning_curve(learner, training, test, sizes, job.resources.device)
        except KoopnetError as error:
            warn(f"leaving out {name}: {error}")
    if not curves:
        raise KoopnetError("none of the models could be trained")
    rows = [
        (name, int(row["n_train"]), _metrics(row))
        for name, curve in curves.items()
        for row in curve.to_dict("records")
    ]
    quantities: list[str] = [q for q in ("eigenvalues_meV", "gap_meV") if q in rows[0][2]] or [
        "alpha"
    ]
    best = min(curves, key=lambda name: curves[name][f"{quantities[0]}_mae"].iloc[-1])

    model = train(training, learners[best], job.resources.device, trust="all")
    predictions = model.estimate(test)
    metrics = score(predictions)
    shown = [
        row for row in rows if row[1] == largest or (row[1] in (1, 3) and row[0] not in _BASELINES)
    ]
    table = error_table(shown, f"on {count(len(predictions), 'test snapshot')}")
    table.print()
    everything = pd.concat(curves, names=["model"]).reset_index(level=0)
    write_csv(job.folder / "learning_curves.csv", everything)
    write_csv(
        job.folder / "table.csv",
        everything[[row in shown for row in rows]].filter(regex="^(?!.*spread)"),
    )
    notes = {"best": best, "n_train": largest, "suspect_labels": entries([*left_out, *counted])}
    write_json(job.folder / "metrics.json", metrics | notes)

    has_curves = len(sizes) > 1 or not source.holds_out(data)
    plots = [learning_curves(curves, quantity) for quantity in quantities if has_curves]
    parities = parity(predictions)
    with tensorboard(job.folder, job.hyperparameters) as log:
        for name, size, errors in rows:
            log.errors(name, errors, size)
        log.errors("test", metrics, largest)
        log.plots([*plots, *parities])
    answer = [
        f"The best model is {best}: after {count(largest, 'training snapshot')}, "
        f"its mean error is {error_phrase(metrics)}.",
        *_enough(curves[best], settings.enough_meV),
        f"{coverage_sentence(metrics)} {flag_sentence(predictions)}",
        *suspect_sentences(left_out, "left out"),
        *suspect_sentences(counted, "counted"),
    ]
    sections: Sections = {
        "Errors": [table],
        "Learning curves": plots,
        **prediction_sections(predictions, parities, best),
    }
    job.report(f"Models compared on {source}", answer, sections, model, data)


def _metrics(row: Mapping[Any, float]) -> dict[str, Any]:
    return {
        q: {s: row[f"{q}_{s}"] for s in ("mae", "max")} for q in QUANTITIES if f"{q}_mae" in row
    }


def _enough(curve: pd.DataFrame, target: float) -> list[str]:
    if "eigenvalues_meV_mae" not in curve:
        return []
    stays_below = curve.eigenvalues_meV_mae[::-1].cummax()[::-1] <= target
    if not stays_below.any():
        return [
            f"More training snapshots are needed to bring the eigenvalue error below {target:g} "
            "meV."
        ]
    size = int(curve.n_train[stays_below].iloc[0])
    return [
        f"To keep the eigenvalue error below {target:g} meV, "
        f"{count(size, 'snapshot')} {'is' if size == 1 else 'are'} enough."
    ]
