"""An engine run on disk: ``run.json``, and one file for each finished snapshot."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.files import check_stamp, reading, stamp, write_atomically, write_json
from koopnet.core.snapshot import Snapshot, Unfinished
from koopnet.engine import revision1
from koopnet.engine.calculation import Calculation
from koopnet.engine.record import Record
from koopnet.engine.settings import REVISION, EngineSettings

_KIND = "engine run"
MANIFEST = "run.json"
_SINCE_VERSION_1 = {"revision": 1, "basis_size": "standard", "charge": None}


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def settle(self, settings: EngineSettings) -> EngineSettings:
        """The settings with their revision: the stored run's, or for a new run the newest."""
        stored = self._started()
        revision = settings.revision or (stored["engine"]["revision"] if stored else REVISION)
        settings = replace(settings, revision=revision)
        if revision == 1 and settings.vacuum is None:
            return replace(settings, vacuum=revision1.VACUUM)
        return settings

    def begin(self, settings: Mapping[str, Any], geometries: Mapping[str, str]) -> None:
        """Start a run, or resume one. ``geometries`` maps each snapshot's name to its hash."""
        if stored := self._started():
            # The revision comes last and is checked first, since other settings follow from it.
            for key, value in reversed(json.loads(json.dumps(settings)).items()):
                if stored["engine"].get(key, value) != value:
                    raise KoopnetError(
                        f"{self.path} was run with engine.{key}={stored['engine'][key]}, not "
                        f"{value}. Resume with the same settings, or choose another output."
                    )
            for name, geometry in stored["snapshots"].items():
                if self.has(name) and geometries.get(name) != geometry:
                    raise KoopnetError(
                        f"{self.path} holds a {name} that this trajectory does not have. "
                        "Resume with the same trajectory, or choose another output."
                    )
        write_json(
            self.path / MANIFEST, {**stamp(_KIND), "engine": settings, "snapshots": geometries}
        )

    def has(self, name: str) -> bool:
        return self._file(name).exists()

    def load(self, name: str) -> Record:
        record = Record.load(self._file(name))
        if record.response.deferred:
            response = record.response.completed(partial(_uncoupled, record, self._settings))
            record = replace(record, response=response)
        return record if record.numerics else replace(record, numerics=self._settings.numerics)

    def save(self, name: str, record: Record) -> None:
        record.save(self._file(name))
        self._file(name, ".failed").unlink(missing_ok=True)

    def fail(self, name: str, message: str) -> None:
        write_atomically(self._file(name, ".failed"), message + "\n")

    def failures(self, names: Iterable[str]) -> dict[str, str]:
        notes = {name: self._file(name, ".failed") for name in names}
        return {
            name: note.read_text("utf-8").strip() for name, note in notes.items() if note.exists()
        }

    def snapshots(self) -> list[Snapshot | Unfinished]:
        found: list[Snapshot | Unfinished] = []
        for name in self._manifest()["snapshots"]:
            if self.has(name):
                found.append(self.load(name).snapshot(name))
            elif (note := self._file(name, ".failed")).exists():
                warn(f"{name} failed, and is left out. The cause is in {note}.")
            else:
                found.append(Unfinished(name, "not computed yet"))
        return found

    @cached_property
    def _settings(self) -> EngineSettings:
        """They are fixed once the run has a result."""
        with reading(self.path / MANIFEST, _KIND):
            return EngineSettings(**self._manifest()["engine"])

    def _file(self, name: str, suffix: str = ".safetensors") -> Path:
        return self.path / "snapshots" / (name + suffix)

    def _manifest(self) -> dict[str, Any]:
        with reading(self.path / MANIFEST, _KIND):
            manifest: dict[str, Any] = json.loads((self.path / MANIFEST).read_bytes())
            check_stamp(_KIND, manifest)
            if not all(re.fullmatch(r"snapshot-\d+", name) for name in dict(manifest["snapshots"])):
                raise KoopnetError("damaged: snapshots must be named snapshot-N")
            added = _SINCE_VERSION_1 if manifest["format_version"] == 1 else {}
            return manifest | {"engine": added | dict(manifest["engine"])}

    def _started(self) -> dict[str, Any] | None:
        """The manifest, if the run has any result."""
        if not (self.path / MANIFEST).exists():
            return None
        manifest = self._manifest()
        return manifest if any(map(self.has, manifest["snapshots"])) else None


def _uncoupled(record: Record, settings: EngineSettings) -> Tensor:
    return Calculation(record.system.atoms, settings, earlier=record).uncoupled()


def snapshot_name(index: int) -> str:
    return f"snapshot-{index + 1:04d}"


def frame_number(name: str) -> int:
    """The frame of the trajectory, from 0, that a snapshot was made from."""
    return int(name.rpartition("-")[2]) - 1
