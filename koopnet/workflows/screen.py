"""``screen``: every α of a run from whatever labels it has, and the labels that it should get."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from koopnet.core.errors import KoopnetError, check_number, collected_warnings, warn
from koopnet.core.files import write_json
from koopnet.core.snapshot import Snapshot, Unfinished
from koopnet.data import OrbitalDataset, featurize, read
from koopnet.data.reading import locate, stores_features
from koopnet.data.repeats import merge_repeats
from koopnet.descriptors import Descriptor
from koopnet.io.koopmans import CHEAP_DENSITIES, read_run
from koopnet.models import Learner, Model, Prediction, train
from koopnet.report.sentences import cell_sentences, count, flag_sentence, gap_sentence, mean_gap
from koopnet.workflows.data_source import DataSource, descriptor_for
from koopnet.workflows.job import Job
from koopnet.workflows.label_plan import LABELS, RESERVED, Plan, first_labels, plan_labels
from koopnet.workflows.prediction_files import write_alpha_files, write_predictions


@dataclass(frozen=True)
class Settings:
    data: DataSource
    descriptor: Descriptor | None
    model: Learner
    tolerance_meV: float

    def __post_init__(self) -> None:
        check_number("tolerance_meV", self.tolerance_meV, 0)


def run(job: Job, settings: Settings) -> None:
    with collected_warnings() as doubts:
        data, snapshots = _load(job, settings)
    for doubt in doubts:
        warn(doubt)
    job.save_settings()
    has_labels = all(data.alphas[rows].isfinite().any() for rows in data.fillings().values())
    if settings.model.needs_labels(data) and not has_labels:
        plan = first_labels(data, snapshots)
        raise KoopnetError(
            "no α can be predicted yet: that takes the engine's response, or labels of occupied "
            f"and empty orbitals. {plan.write(job)}"
        )

    model = train(data, settings.model, job.resources.device)
    predictions = [prediction.with_labels() for prediction in model.estimate(data)]
    plan = plan_labels(model, predictions, snapshots, settings.tolerance_meV)
    next_step = plan.write(job)
    final_step = plan.write_final_inputs(job, predictions)
    if settings.model.can_save:
        model.save(job.folder / "model.safetensors")
    write_alpha_files(job, predictions, RESERVED)
    shown = write_predictions(job, predictions)
    _write_summary(job, predictions, plan, doubts)

    answer = [gap_sentence(predictions), _origin(model, data, plan), next_step, *final_step]
    if any(p.flagged for p in predictions):
        answer.append(flag_sentence(predictions))
    answer += [*cell_sentences(predictions), *(f"Warning: {doubt}" for doubt in doubts[:5])]
    job.report(
        "Screening", answer, {"Snapshots": shown, "Labels to add": plan.tables()}, model, data
    )


def _load(job: Job, settings: Settings) -> tuple[OrbitalDataset, list[Snapshot]]:
    """The features, and the snapshots behind them unless the data holds only features."""
    source, path = settings.data, locate(settings.data.paths[0])
    if len(source.paths) > 1:
        raise KoopnetError("screen takes one data.path, which may be a folder of several runs")
    if path.is_file() and path.suffix not in (".h5", ".hdf5"):
        raise KoopnetError(
            f"{path}: screen needs a koopmans run with orbital densities. {CHEAP_DENSITIES} "
            "Without koopmans, use: koopnet run trajectory=FILE"
        )
    if stores_features(path):
        data, snapshots = source.load(settings.descriptor, job.resources, [settings.model]), []
    else:
        snapshots = merge_repeats([*_own(source), *_added(job)])
        descriptor = descriptor_for(settings.descriptor, [settings.model])
        data = featurize(snapshots, descriptor, job.resources)
    if source.n_train is not None:
        infos = [replace(info, exact_alphas=None) for info in data.snapshots]
        kept = data.alphas.where(data.snapshot < source.n_train, torch.nan)
        data = replace(data, alphas=kept, snapshots=infos)
    return data, snapshots


def _own(source: DataSource) -> Sequence[Snapshot]:
    try:
        return read(source.paths[0], skip_unfinished=source.skip_unfinished)
    except KoopnetError as error:
        hint = f" {CHEAP_DENSITIES}" * ("found no snapshots" in str(error))
        raise KoopnetError(f"{error}{hint}") from None


def _added(job: Job) -> list[Snapshot]:
    """The runs of the inputs that earlier rounds wrote."""
    found = read_run(job.folder / LABELS) if (job.folder / LABELS).is_dir() else []
    for item in found:
        if isinstance(item, Unfinished):
            warn(f"{job.destination / LABELS / item.name} gives no labels yet: {item.reason}")
    return [item for item in found if isinstance(item, Snapshot)]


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


def _write_summary(
    job: Job, predictions: Sequence[Prediction], plan: Plan, doubts: Sequence[str]
) -> None:
    summary = {
        "snapshots": len(predictions),
        "orbitals": sum(len(p.alphas) for p in predictions),
        "labels": sum(int(p.data.alphas.isfinite().sum()) for p in predictions),
        "gap_eV": mean_gap(predictions),
        "expected_error_meV": plan.error_meV,
        "labels_needed": len(plan.choices),
        "flagged": [p.info.name for p in predictions if p.flagged],
        "warnings": list(doubts),
    }
    write_json(job.folder / "summary.json", summary)
