"""``predict``: α, eigenvalues and gaps from a trained model."""

from dataclasses import dataclass
from pathlib import Path

from koopnet.models import load_model
from koopnet.report.sentences import count, flag_sentence, gap_sentence
from koopnet.workflows.job import DataSource, Job
from koopnet.workflows.prediction_files import write_alpha_files, write_predictions


@dataclass(frozen=True)
class Settings:
    data: DataSource
    checkpoint: Path
    keep_labels: bool


def run(job: Job, settings: Settings) -> None:
    model = load_model(settings.checkpoint, job.resources.device)
    data = settings.data.load_for(model, settings.checkpoint, job.resources)
    predictions = model.estimate(data)
    if settings.keep_labels:
        predictions = [prediction.with_labels() for prediction in predictions]
    write_alpha_files(job, predictions)
    origin = (
        f"α comes from {model.learner.name}, "
        f"trained on {count(len(model.provenance['snapshots']), 'snapshot')}."
    )
    answer = [gap_sentence(predictions), origin, flag_sentence(predictions)]
    job.report(
        "Predictions", answer, {"Snapshots": write_predictions(job, predictions)}, model, data
    )
