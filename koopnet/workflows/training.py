"""``featurize``, ``train`` and ``evaluate``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from koopnet.core.files import write_json
from koopnet.data import save_dataset
from koopnet.descriptors import Descriptor
from koopnet.evaluation.metrics import cross_validate, score, unseen
from koopnet.models import Learner, Prediction, load_model, train
from koopnet.report.accuracy import accuracy_plots, parity
from koopnet.report.page import Sections
from koopnet.report.spectra import trajectory_plots
from koopnet.report.tables import edge_table, error_table
from koopnet.report.tensorboard import tensorboard
from koopnet.workflows.job import DataSource, Job
from koopnet.workflows.wording import count, coverage_sentence, error_phrase, flag_sentence


def run_featurize(job: Job, source: DataSource, descriptor: Descriptor | None) -> None:
    data = source.load(descriptor, job.resources)
    save_dataset(data, job.folder / "features.h5")
    print(
        f"{count(len(data.snapshots), 'snapshot')}, "
        f"{count(len(data), 'orbital')} ({len(data.labelled())} labelled), "
        f"{count(len(data.columns), 'feature')}: {job.destination / 'features.h5'}"
    )


def run_train(
    job: Job, source: DataSource, descriptor: Descriptor | None, learner: Learner, name: str
) -> float:
    """Returns the objective, which never involves a test snapshot."""
    training, test = source.split(source.load(descriptor, job.resources), share=1)
    size = len(training.snapshots)
    model = train(training, learner, job.resources.device)
    validation = cross_validate(learner, training, model.device)
    predictions = model.estimate(test) if len(test) else []
    metrics = (score(predictions) if predictions else {}) | {
        "n_train": size,
        "validation": validation,
    }
    write_json(job.folder / "metrics.json", metrics)

    with tensorboard(job.folder, job.hyperparameters) as log:
        log.errors("validation", validation, size)
        log.errors("test", metrics, size)
        # The HParams tab shows the first few tags of the alphabet.
        for tag, errors in (("cross_validation", validation), ("test", metrics)):
            if "alpha" in errors:
                log.scalar(f"error/{tag}", objective(errors), size)
        log.curves("loss", model.learner.loss_curves())
        log.plots(parity(predictions or model.estimate(training)))
    rows = [("validation", size, validation), (f"test ({len(predictions)})", size, metrics)]
    if rows := [row for row in rows if "alpha" in row[2]]:
        error_table(rows, f"of {name}").print()
    if learner.can_save:
        model.save(job.folder / "model.safetensors")
        print(f"Model: {job.destination / 'model.safetensors'}")
    else:
        print("A scikit-learn regressor gets no checkpoint, since nothing is pickled.")
    return objective(validation)


def objective(errors: Mapping[str, Any]) -> float:
    """The mean error in the eigenvalues or, without Hamiltonians, in α."""
    return float(errors.get("eigenvalues_meV", errors.get("alpha", {"mae": "inf"}))["mae"])


def run_evaluate(job: Job, source: DataSource, checkpoint: Path) -> None:
    model = load_model(checkpoint, job.resources.device)
    data = source.load_for(model, checkpoint, job.resources)
    test = unseen(model, source.split(data, share=0)[1] if source.n_train else data)
    predictions = model.estimate(test)
    metrics, size = score(predictions), len(model.provenance["snapshots"])
    write_json(job.folder / "metrics.json", metrics)

    seen = test.snapshots[0].geometry_id in model.geometries  # then all are
    kind = "training snapshot" if seen else "unseen snapshot"
    where = f"on {count(len(predictions), kind)}"
    table = error_table([(model.learner.name, size, metrics)], where)
    table.print()
    sections = prediction_sections(predictions)
    with tensorboard(job.folder, job.hyperparameters) as log:
        log.errors("test", metrics, size)
        log.plots(parity(predictions))
    answer = [
        f"Trained on {count(size, 'snapshot')}, {model.learner.name} has a mean error of "
        f"{error_phrase(metrics)} {where}.",
        coverage_sentence(metrics),
        flag_sentence(predictions),
    ]
    job.report("Evaluation", answer, {"Errors": [table], **sections}, model)


def prediction_sections(predictions: Sequence[Prediction], name: str = "") -> Sections:
    of = f" of {name}" * bool(name)
    return {
        f"Accuracy{of}": accuracy_plots(predictions),
        f"Test snapshots, with the predictions{of}": [
            edge_table(predictions, 100),
            *trajectory_plots(predictions),
        ],
    }
