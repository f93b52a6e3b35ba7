"""``screen``: every α of a run from whatever labels it has, and the labels that it should get."""

from collections.abc import Sequence
from dataclasses import dataclass

from koopnet.core.snapshot import Snapshot, placement
from koopnet.data import OrbitalDataset, read
from koopnet.data.reading import locate, stores_features
from koopnet.data.repeats import absorb, is_repeat, merge_repeats
from koopnet.descriptors import Composite, EngineResponse, FieldFeatures, MediumFeatures
from koopnet.engine.other_codes.spin import moments_of
from koopnet.io.koopmans.run import CHEAP_DENSITIES
from koopnet.labelling.loop import ActiveLearning, Rounds
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import GaussianProcess, Model
from koopnet.models.uncertainty.suspects import entries, without_suspects
from koopnet.report.interpolated import interpolated_bands, interpolated_plot
from koopnet.report.page import Sections
from koopnet.report.sentences import (
    cell_sentences,
    count,
    flag_sentence,
    gap_sentence,
    suspect_sentences,
)
from koopnet.report.spin import spin_gaps
from koopnet.report.tables import write_csv
from koopnet.runtime.errors import KoopnetError, check_number, collected_warnings, warn
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job, ModelChoice
from koopnet.workflows.magnetism import write_magnetism
from koopnet.workflows.prediction_files import write_alpha_files, write_predictions
from koopnet.workflows.screening.final_step import final_step
from koopnet.workflows.screening.folder import LABELS, RESERVED, ScreenFolder
from koopnet.workflows.screening.next_runs import codes_behind
from koopnet.workflows.screening.plan import Plan, Planner
from koopnet.workflows.summary import Summary


@dataclass(frozen=True)
class Settings(ModelChoice):
    data: DataSource
    tolerance_meV: float

    def __post_init__(self) -> None:
        check_number("tolerance_meV", self.tolerance_meV, 0)


def run(job: Job, settings: Settings) -> None:
    folder = ScreenFolder(job.folder)
    usual = Composite([FieldFeatures(), MediumFeatures(), EngineResponse()])
    surrogate = job.surrogate(GaussianProcess(), settings, usual)
    with collected_warnings() as warnings:
        training, snapshots = _load(job, folder, settings, surrogate)
        codes = codes_behind(snapshots, training)
    for warning in warnings:
        warn(warning)
    training, suspects = without_suspects(training, settings.data.trust)
    data = training.split(len(snapshots))[0] if snapshots else training
    planner = Planner(data, codes, suspects)
    loop = ActiveLearning(surrogate, settings.tolerance_meV, Rounds())
    for index, own in enumerate(training.by_snapshot()):
        loop.add(index, own)
    if first := planner.first_labels(loop):
        raise KoopnetError(
            "no α can be predicted yet: that takes the engine's response, or labels of occupied "
            f"and empty orbitals. {planner.write(first, folder)}"
        )

    model, predictions = loop.model(), loop.predict(data)
    plan = planner.plan(loop, predictions)
    next_step = planner.write(plan, folder)
    final = final_step(folder, snapshots, codes, predictions)
    if model.learner.can_save:
        model.save(job.folder / "model.safetensors")
    write_alpha_files(job, predictions, RESERVED)
    shown = write_predictions(job, predictions)
    bands = interpolated_bands(snapshots, predictions)
    if not bands.empty:
        write_csv(job.folder / "bands.csv", bands)
        shown.append(interpolated_plot(bands))
    moments = {s.name: moments_of(s) for s in snapshots if s.spin.any() and len(s.atoms)}
    magnetism = write_magnetism(job.folder, spin_gaps(predictions), moments)
    Summary.of(predictions).write(
        job.folder,
        warnings,
        expected_error_meV=plan.error_meV,
        labels_needed=len(plan.choices),
        suspect_labels=entries(suspects),
        final_runs=final.runs,
        **magnetism.summary,
    )

    answer = [gap_sentence(predictions), *magnetism.sentences, _origin(model, data, plan)]
    answer += [*suspect_sentences(suspects, "left out"), next_step, *final.sentences]
    if any(p.flagged for p in predictions):
        answer.append(flag_sentence(predictions))
    answer += [*cell_sentences(predictions), *(f"Warning: {warning}" for warning in warnings[:5])]
    sections: Sections = {
        "Snapshots": shown,
        **magnetism.sections,
        "Labels to add": planner.tables(plan),
    }
    job.report("Screening", answer, sections, model, data)


def _load(
    job: Job, folder: ScreenFolder, settings: Settings, surrogate: Surrogate
) -> tuple[OrbitalDataset, list[Snapshot]]:
    """The features, and the run's snapshots unless the data holds only features.

    After the run's own, the features have those of any added runs that only serve to learn from.
    """
    source, path = settings.data, locate(settings.data.paths[0])
    if len(source.paths) > 1:
        raise KoopnetError("screen takes one data.path, which may be a folder of several runs")
    if path.is_file() and path.suffix not in (".h5", ".hdf5"):
        raise KoopnetError(
            f"{path}: screen needs a koopmans run with orbital densities, or a run of kcw.x. "
            f"{CHEAP_DENSITIES} Without either, use: koopnet run trajectory=FILE"
        )
    if stores_features(path):
        data = source.load(surrogate.descriptor, job.resources, [surrogate.learner])
        folder.begin({s.name: (s.placement, s.source, s.numerics) for s in data.snapshots})
        job.begin()
        if source.n_train is not None:
            data = data.without_labels(data.snapshot >= source.n_train)
        return data, []

    own = merge_repeats(_own(source))
    folder.begin({s.name: (placement(s.geometry_id), s.source, s.convention.numerics) for s in own})
    job.begin()
    if source.n_train is not None:
        own[source.n_train :] = [snapshot.without_labels() for snapshot in own[source.n_train :]]
    merged = _with_added_labels(own, folder)
    return surrogate.features(merged), merged[: len(own)]


def _with_added_labels(own: Sequence[Snapshot], folder: ScreenFolder) -> list[Snapshot]:
    """The snapshots with their added labels, and then any added run that made other orbitals."""
    merged = list(own)
    for added in folder.label_runs():
        place = folder.path / LABELS / added.name
        if not any(is_repeat(snapshot, added) for snapshot in own):
            warn(f"leaving out {place}: its atoms or its method are those of no snapshot here")
        elif not absorb(merged, added):
            warn(f"{place} made other orbitals than the first run, so it only serves to learn from")
            merged.append(added)
    return merged


def _own(source: DataSource) -> Sequence[Snapshot]:
    try:
        return read(source.paths[0], skip_unfinished=source.skip_unfinished)
    except KoopnetError as error:
        hint = f" {CHEAP_DENSITIES}" * ("found no snapshots" in str(error))
        raise KoopnetError(f"{error}{hint}") from None


def _origin(model: Model, data: OrbitalDataset, plan: Plan) -> str:
    labels = int(data.alphas.isfinite().sum())
    start = f"{labels} of {count(len(data), 'screening parameter')} were computed ab initio."
    if labels == len(data):
        return start
    if all(one.exact_alphas().isfinite().all() for one in data.by_snapshot()):
        return f"{start} The other orbitals are equivalent to those."
    basis = (
        "the engine's response to these orbitals" if "estimate" in data.groups else "the densities"
    )
    return (
        f"{start} {model.learner.name} gave the rest from {basis}, and expects a mean "
        f"eigenvalue error of {plan.error_meV:.1f} meV."
    )
