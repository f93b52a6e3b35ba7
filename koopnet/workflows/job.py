"""What every command is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from koopnet.core.errors import KoopnetError, blame, check_number
from koopnet.core.files import write_atomically
from koopnet.data import OrbitalDataset, Resources, featurize, load_dataset, read
from koopnet.data.reading import locate, stores_features
from koopnet.descriptors import Descriptor
from koopnet.evaluation.metrics import leave_out, with_any_label
from koopnet.models import Model
from koopnet.report.page import Sections, write_report
from koopnet.workflows.output import SETTINGS_FILE


@dataclass(frozen=True)
class DataSource:
    """The ``data`` block of the settings."""

    path: str
    n_train: int | None = None
    skip_unfinished: bool = False

    def __post_init__(self) -> None:
        if self.n_train is not None:
            check_number("data.n_train", self.n_train, 1, whole=True)

    def load(self, descriptor: Descriptor | None, resources: Resources) -> OrbitalDataset:
        return load_dataset(self.path, descriptor, resources, skip_unfinished=self.skip_unfinished)

    def load_for(self, model: Model, checkpoint: Path, resources: Resources) -> OrbitalDataset:
        if stores_features(locate(self.path)):
            with blame(checkpoint):
                return model.prepare(self.load(model.descriptor, resources))
        snapshots = read(self.path, skip_unfinished=self.skip_unfinished)
        with blame(checkpoint):
            model.check_fits(snapshots)
        return model.prepare(featurize(snapshots, model.descriptor, resources))

    def split(self, data: OrbitalDataset, share: float) -> tuple[OrbitalDataset, OrbitalDataset]:
        """Training and test snapshots. Without ``n_train``, this share of them trains."""
        known = with_any_label(data)
        if len(known) == 0:
            raise KoopnetError(
                f"{self.path}: no snapshot has ab initio screening parameters (labels), "
                "so there is nothing to train on. Use `koopnet predict` for unlabelled runs."
            )
        count = len(known.snapshots)
        if self.n_train is not None and self.n_train > count:
            raise KoopnetError(
                f"data.n_train={self.n_train}, but {self.path} has {count} labelled snapshot(s)"
            )
        training, test = known.split(self.n_train or max(1, round(share * count)))
        return training, leave_out(test, {info.geometry_id for info in training.snapshots})


@dataclass(frozen=True)
class Job:
    """Where a command writes, and the settings that it records.

    Attributes:
        folder: Where to write. It is moved to ``destination`` once everything is there.
        destination: The folder that messages name.
        resources: Where descriptors and learners run.
        settings: All settings, for the report.
        hyperparameters: The flat ones that TensorBoard sorts by.
    """

    folder: Path
    destination: Path
    resources: Resources = field(default_factory=Resources)
    settings: Mapping[str, Any] = field(default_factory=dict)
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)

    def save_settings(self) -> None:
        text = yaml.safe_dump(dict(self.settings), allow_unicode=True, sort_keys=False)
        write_atomically(self.folder / SETTINGS_FILE, text)

    def report(self, title: str, answer: Sequence[str], sections: Sections, model: Model) -> None:
        """Write ``report.html``, and print its opening."""
        records = {
            "Settings": dict(self.settings),
            "Model": {
                "learner": model.learner.settings(),
                "descriptor": [p.settings for p in model.parts],
            },
            "Training data": model.provenance,
        }
        write_report(self.folder, title, answer, sections, records)
        print(*answer, f"\nReport: {self.destination / 'report.html'}", sep="\n")
