"""What every command is given."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from koopnet.core.errors import KoopnetError, blame, check_number
from koopnet.core.files import write_atomically
from koopnet.data import OrbitalDataset, Resources, featurize, load_dataset, read
from koopnet.data.reading import holds_only_features, locate, stores_features
from koopnet.descriptors import Composite, Descriptor, SelfHartree
from koopnet.evaluation.metrics import leave_out, with_any_label
from koopnet.models import FeatureGroups, Learner, Model, SelfHartreeLine, SplitByFilling
from koopnet.report.page import Sections, write_report
from koopnet.report.tables import material_tables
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

    def load(
        self, descriptor: Descriptor | None, resources: Resources, learners: Iterable[Learner] = ()
    ) -> OrbitalDataset:
        if not holds_only_features(locate(self.path)):
            descriptor = descriptor_for(descriptor, learners)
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
    """

    folder: Path
    destination: Path
    resources: Resources = field(default_factory=Resources)
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The flat settings that TensorBoard sorts by."""
        groups = ("model", "descriptor", "data", "seed")
        flat = flatten({key: self.settings[key] for key in groups if key in self.settings})
        skipped = ("_target_", "skip_unfinished", "descriptor.plus", "model.seed")
        return self.settings.get("choices", {}) | {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in flat.items()
            if value is not None and not any(part in key for part in skipped)
        }

    def save_settings(self) -> None:
        text = yaml.safe_dump(dict(self.settings), allow_unicode=True, sort_keys=False)
        write_atomically(self.folder / SETTINGS_FILE, text)

    def report(
        self,
        title: str,
        answer: Sequence[str],
        sections: Sections,
        model: Model,
        data: OrbitalDataset,
    ) -> None:
        """:meth:`publish`, with what the model and the data are."""
        records = {
            "Model": {
                "learner": model.learner.settings(),
                "descriptor": [p.settings for p in model.parts],
            },
            "Training data": model.provenance,
        }
        self.publish(
            title, answer, {"System": material_tables(data.snapshots), **sections}, **records
        )

    def publish(
        self, title: str, answer: Sequence[str], sections: Sections, **records: Any
    ) -> None:
        """Write ``report.html``, and print its opening."""
        write_report(
            self.folder, title, answer, sections, {"Settings": dict(self.settings), **records}
        )
        print(*answer, f"\nReport: {self.destination / 'report.html'}", sep="\n")


def descriptor_for(descriptor: Descriptor | None, learners: Iterable[Learner]) -> Descriptor | None:
    """The user's choice, with the self-Hartree energy added if a learner is made of it."""

    def needs_energy(learner: Learner) -> bool:
        if isinstance(learner, FeatureGroups | SplitByFilling):
            return needs_energy(learner.learner)
        return isinstance(learner, SelfHartreeLine)

    if descriptor is None or any(f.name == "self_hartree" for f in descriptor.features):
        return descriptor
    return (
        Composite([descriptor, SelfHartree()]) if any(map(needs_energy, learners)) else descriptor
    )


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= (
            flatten(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat
