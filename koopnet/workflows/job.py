"""What every command is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from koopnet.data import OrbitalDataset, Resources
from koopnet.descriptors import Descriptor
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import Learner, Model
from koopnet.report.page import Sections, write_report
from koopnet.report.tables import material_tables
from koopnet.storage.files import write_atomically
from koopnet.workflows.output import SETTINGS_FILE, clear_derived


@dataclass(frozen=True)
class ModelChoice:
    """The settings of every command that labels orbitals."""

    model: Learner
    descriptor: Descriptor | None
    checkpoint: Path | None


@dataclass(frozen=True)
class Job:
    """A command's folder, its resources, and the settings that it records.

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

    def surrogate(
        self, default: Learner, settings: ModelChoice, usual: Descriptor | None = None
    ) -> Surrogate:
        """What predicts α, where the command has that ``default`` and ``usual`` descriptor."""
        choice = settings.model, settings.descriptor, settings.checkpoint
        return Surrogate.chosen(default, self.resources, *choice, usual)

    def begin(self) -> None:
        """Start a command that writes in place, once its folder has taken the work."""
        clear_derived(self.folder)
        self.save_settings()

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
        recipe = {
            "learner": model.learner.settings(),
            "descriptor": [p.settings for p in model.parts],
        }
        records = {"Model": recipe, "Training data": model.provenance}
        changes = [f"Warning: {change}" for change in model.method_changes(data)]
        sections = {"System": material_tables(data.snapshots), **sections}
        self.publish(title, [*answer, *changes], sections, **records)

    def publish(
        self, title: str, answer: Sequence[str], sections: Sections, **records: Any
    ) -> None:
        """Write ``report.html``, and print its opening."""
        write_report(
            self.folder, title, answer, sections, {"Settings": dict(self.settings), **records}
        )
        print(*answer, f"\nReport: {self.destination / 'report.html'}", sep="\n")


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat
