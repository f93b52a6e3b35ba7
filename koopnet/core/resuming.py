"""Whether a command may go on in a folder that already holds results."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from koopnet.core.errors import KoopnetError
from koopnet.core.files import check_stamp, reading, stamp, write_json


class Occupied(KoopnetError):
    """An output folder holds something else, and has been left as it was."""


@dataclass(frozen=True)
class Terms:
    """What results depend on.

    Attributes:
        settings: Each by the name that the user knows it by.
        geometries: The hash of each snapshot or structure, by its name.
        input: What the user calls that which they come from.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    geometries: Mapping[str, str] = field(default_factory=dict)
    input: str = "trajectory"

    def check_continued_by(self, wanted: "Terms", folder: Path) -> None:
        """New work may add snapshots to these results. It may not drop or change anything."""
        advice = "choose another output, or set overwrite=true."
        for key, value in json.loads(json.dumps(wanted.settings)).items():
            if self.settings.get(key, value) != value:
                raise Occupied(
                    f"{folder} was run with {key}={self.settings[key]}, not {value}. "
                    f"Resume with the same settings, {advice}"
                )
        for name, geometry in self.geometries.items():
            if wanted.geometries.get(name) != geometry:
                raise Occupied(
                    f"{folder} holds a {name} that this {wanted.input} does not have, so it was "
                    f"made from another {wanted.input}. Resume with that one, {advice}"
                )


class ResumableFolder:
    """An output that is written in place. Its ``manifest`` records the terms of its results."""

    kind: ClassVar[str]
    manifest: ClassVar[str]

    def __init__(self, path: Path) -> None:
        self.path = path

    def terms(self) -> Terms:
        """Those of the results that it has. Without any, it binds to nothing."""
        raise NotImplementedError

    def _claim(self, wanted: Terms, content: Mapping[str, Any]) -> None:
        """Write the manifest for the ``wanted`` work, unless that would mix results."""
        self.terms().check_continued_by(wanted, self.path)
        self._write_manifest(content)

    def _write_manifest(self, content: Mapping[str, Any]) -> None:
        write_json(self.path / self.manifest, {**stamp(self.kind), **content})

    def _read_manifest(self) -> dict[str, Any]:
        with reading(path := self.path / self.manifest, self.kind):
            content: dict[str, Any] = json.loads(path.read_bytes())
            check_stamp(self.kind, content)
            return content
