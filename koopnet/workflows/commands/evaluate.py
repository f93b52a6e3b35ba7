"""``evaluate``: a model's errors on labelled snapshots."""

from dataclasses import dataclass
from pathlib import Path

from koopnet.evaluation.metrics import score, unseen
from koopnet.models import load_model
from koopnet.models.uncertainty.suspects import check_labels, entries
from koopnet.report.accuracy import parity, prediction_sections
from koopnet.report.sentences import (
    count,
    coverage_sentence,
    error_phrase,
    flag_sentence,
    suspect_sentences,
    training_phrase,
)
from koopnet.report.tables import error_table
from koopnet.report.tensorboard import tensorboard
from koopnet.storage.files import write_json
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job


@dataclass(frozen=True)
class Settings:
    data: DataSource
    checkpoint: Path


def run(job: Job, settings: Settings) -> None:
    source, checkpoint = settings.data, settings.checkpoint
    model = load_model(checkpoint, job.resources.device)
    data = source.load_for(model, checkpoint, job.resources)
    if source.n_train or source.holds_out(data):
        data = source.split(data, share=0)[1]
    test = unseen(model, data)
    suspects = check_labels(test, source.trust)
    predictions = model.estimate(test)
    metrics, size = score(predictions), len(model.provenance["snapshots"])
    write_json(job.folder / "metrics.json", metrics | {"suspect_labels": entries(suspects)})

    seen = test.snapshots[0].placement in model.geometries  # then all are
    kind = "training snapshot" if seen else "unseen snapshot"
    where = f"on {count(len(predictions), kind)}"
    table = error_table([(model.learner.name, size, metrics)], where)
    table.print()
    parities = parity(predictions)
    sections = prediction_sections(predictions, parities)
    with tensorboard(job.folder, job.hyperparameters) as log:
        log.errors("test", metrics, size)
        log.plots(parities)
    answer = [
        f"Trained on {training_phrase(model)}, {model.learner.name} has a mean error of "
        f"{error_phrase(metrics)} {where}.",
        coverage_sentence(metrics),
        flag_sentence(predictions),
        *suspect_sentences(suspects, "counted"),
    ]
    job.report("Evaluation", answer, {"Errors": [table], **sections}, model, test)
