"""``predict``: α, eigenvalues and gaps from a trained model."""

from dataclasses import dataclass
from pathlib import Path

from koopnet.models import load_model
from koopnet.models.uncertainty.suspects import Suspect, without_suspects
from koopnet.report.sentences import (
    cell_sentences,
    flag_sentence,
    gap_sentence,
    suspect_sentences,
    training_phrase,
)
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job
from koopnet.workflows.prediction_files import write_alpha_files, write_predictions


@dataclass(frozen=True)
class Settings:
    data: DataSource
    checkpoint: Path
    keep_labels: bool


def run(job: Job, settings: Settings) -> None:
    model = load_model(settings.checkpoint, job.resources.device)
    data = settings.data.load_for(model, settings.checkpoint, job.resources)
    suspects: list[Suspect] = []
    if settings.keep_labels:
        data, suspects = without_suspects(data, settings.data.trust)
    predictions = model.estimate(data)
    if settings.keep_labels:
        predictions = [prediction.with_labels() for prediction in predictions]
    write_alpha_files(job, predictions)
    origin = f"α comes from {model.learner.name}, trained on {training_phrase(model)}."
    answer = [gap_sentence(predictions), origin, flag_sentence(predictions)]
    answer += [*suspect_sentences(suspects, "left out"), *cell_sentences(predictions)]
    job.report(
        "Predictions", answer, {"Snapshots": write_predictions(job, predictions)}, model, data
    )
