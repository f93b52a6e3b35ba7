"""``train``: one learner, with its validation error."""

from dataclasses import dataclass

from koopnet.descriptors import Descriptor
from koopnet.evaluation.metrics import objective, score, train_and_validate
from koopnet.models import Learner
from koopnet.models.uncertainty.suspects import check_labels, entries, without_suspects
from koopnet.report.accuracy import parity
from koopnet.report.tables import error_table
from koopnet.report.tensorboard import tensorboard
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import write_json
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job


@dataclass(frozen=True)
class Settings:
    data: DataSource
    descriptor: Descriptor | None
    model: Learner


def run(job: Job, settings: Settings) -> float:
    """Returns the objective, which never involves a test snapshot."""
    learner = settings.model
    data = settings.data.load(settings.descriptor, job.resources, [learner])
    training, test = settings.data.split(data, share=1)
    size = len(training.snapshots) if settings.data.n_train != 0 else 0
    if size == 0 and learner.needs_labels(training):
        raise KoopnetError(
            f"data.n_train=0 leaves no label, and {learner.name} needs some for this data. "
            "model=pretrained needs none, nor does model=gaussian_process with descriptor=screen."
        )
    training, suspects = without_suspects(training, settings.data.trust)
    suspects += check_labels(test, settings.data.trust)
    model, validation = train_and_validate(training, learner, job.resources.device)
    predictions = model.estimate(test) if len(test) else []
    metrics = (score(predictions) if predictions else {}) | {
        "n_train": size,
        "validation": validation,
        "suspect_labels": entries(suspects),
    }
    write_json(job.folder / "metrics.json", metrics)

    with tensorboard(job.folder, job.hyperparameters) as log:
        log.errors("validation", validation, size)
        log.errors("test", metrics, size)
        # The HParams tab shows the first few tags of the alphabet.
        for tag, errors in (("cross_validation", validation), ("test", metrics)):
            if "alpha" in errors:
                log.add_scalar(f"error/{tag}", objective(errors), size)
        log.curves("loss", model.learner.loss_curves())
        log.plots(parity(predictions or model.estimate(training)))
    rows = [("validation", size, validation), (f"test ({len(predictions)})", size, metrics)]
    if rows := [row for row in rows if "alpha" in row[2]]:
        error_table(rows, f"of {job.hyperparameters.get('model', learner.name)}").print()
    if learner.can_save:
        model.save(job.folder / "model.safetensors")
        print(f"Model: {job.destination / 'model.safetensors'}")
    else:
        print("A scikit-learn regressor gets no checkpoint, since nothing is pickled.")
    return objective(validation)
