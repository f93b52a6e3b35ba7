"""``compare``: every learner on the same split."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from koopnet.data import OrbitalDataset, load_dataset
from koopnet.data.reading import locate, stores_features
from koopnet.descriptors import Descriptor, pretrained_descriptor
from koopnet.evaluation.curves import curve_fits, curve_row, default_sizes
from koopnet.evaluation.metrics import QUANTITIES, dataset_errors, score
from koopnet.models import Learner, Pretrained, train
from koopnet.models.folds import has_many_materials
from koopnet.models.pretrained.held_out import held_out_alphas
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
from koopnet.report.tables import Table, error_table, write_csv
from koopnet.report.tensorboard import tensorboard
from koopnet.runtime.errors import KoopnetError, check_number, warn
from koopnet.runtime.progress import progress
from koopnet.storage.files import write_json
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job

_BASELINES = ("oneshot", "average", "self_hartree")  # one row each in the table, as in the paper

_HELD_OUT = (
    "The row of pretrained has n = 0. It saw none of these labels, and each of its predictions is "
    "from those of its networks that left out that family of materials."
)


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
    source, learners, device = settings.data, settings.models, job.resources.device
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

    curves, losses = {}, {}
    for name, learner in progress(learners.items(), "Models"):
        try:
            points, fits = zip(*curve_fits(learner, training, test, sizes, device), strict=True)
            curves[name], losses[name] = pd.DataFrame(points), fits[-1].loss_curves()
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

    model = train(training, learners[best], device, trust="all")
    predictions = model.estimate(test)
    metrics = score(predictions)
    everything = pd.concat(curves, names=["model"]).reset_index(level=0)
    write_csv(job.folder / "learning_curves.csv", everything)
    features = {name: " ".join(learners[name].groups_seen(data)) or "none" for name in curves}
    few = everything.n_train.isin([1, 3]) & ~everything.model.isin(_BASELINES)
    shown = everything[few | (everything.n_train == largest)]
    reference = _pretrained(source, test)
    shown = pd.concat([shown.assign(features=shown.model.map(features)), *reference])
    write_csv(job.folder / "table.csv", shown.filter(regex="^(?!.*spread)"))
    table = _table(shown, data, len(predictions))
    table.print()
    notes = {"best": best, "n_train": largest, "suspect_labels": entries([*left_out, *counted])}
    write_json(job.folder / "metrics.json", metrics | notes)

    has_curves = len(sizes) > 1 or not source.holds_out(data)
    plots = [learning_curves(curves, quantity) for quantity in quantities if has_curves]
    parities = parity(predictions)
    with tensorboard(job.folder, job.hyperparameters) as log:
        for name, size, errors in rows:
            log.errors(name, errors, size)
        for name, own in losses.items():
            log.curves(f"{name}/loss", own)
        log.errors("test", metrics, largest)
        log.plots([*plots, *parities])
    answer = [
        f"The best model is {best}: after {count(largest, 'training snapshot')}, "
        f"its mean error is {error_phrase(metrics)}.",
        *_enough(curves[best], settings.enough_meV),
        f"{coverage_sentence(metrics)} {flag_sentence(predictions)}",
        f"In the table, all features are the groups {', '.join(data.groups)}.",
        *[_HELD_OUT] * bool(reference),
        *suspect_sentences(left_out, "left out"),
        *suspect_sentences(counted, "counted"),
    ]
    sections: Sections = {
        "Errors": [table],
        "Learning curves": plots,
        **prediction_sections(predictions, parities, best),
    }
    job.report(f"Models compared on {source}", answer, sections, model, data)


def _pretrained(source: DataSource, test: OrbitalDataset) -> list[pd.DataFrame]:
    """The shipped model's row of errors, if the data has its features stored."""
    if not all(stores_features(locate(path)) for path in source.paths):
        return []
    names = {info.name for info in test.snapshots}
    try:
        data = load_dataset(source.paths, pretrained_descriptor())
        data = data.select(i for i, info in enumerate(data.snapshots) if info.name in names)
        errors = curve_row(0, dataset_errors(data, held_out_alphas(data)))
    except KoopnetError:
        return []
    return [pd.DataFrame([{"model": "pretrained", **errors, "features": " ".join(data.groups)}])]


def _table(shown: pd.DataFrame, data: OrbitalDataset, tested: int) -> Table:
    """The table of errors, with a short name for the two long lists of features."""
    short = {" ".join(data.groups): "all", " ".join(Pretrained().groups_seen(data)): "its own"}
    rows = [(row["model"], int(row["n_train"]), _metrics(row)) for row in shown.to_dict("records")]
    return error_table(
        rows, f"on {count(tested, 'test snapshot')}", [*shown.features.replace(short)]
    )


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
