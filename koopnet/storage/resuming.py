"""Whether a command may write in a folder: no other does, and the results there are its own."""

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from filelock import FileLock, Timeout

from koopnet.runtime.errors import KoopnetError, blame
from koopnet.storage.files import reading, write_json
from koopnet.storage.formats import check_stamp, migrate, stamp

LOCK = ".koopnet-lock"


class OccupiedOutputError(KoopnetError):
    """An output folder holds something else, and has been left as it was."""


@contextmanager
def exclusive(folder: Path) -> Iterator[Path]:
    """Keep every other process out of an output. The system frees the lock of one that dies.

    The lock lies beside the folder, which may be renamed, unless that place is not the user's.
    """
    target = folder.resolve()
    with blame(folder):
        target.parent.mkdir(parents=True, exist_ok=True)
        home = target.parent if os.access(target.parent, os.W_OK) else target
        lock = FileLock(home / f".{target.name[:50]}{LOCK}", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise OccupiedOutputError(
                f"{folder} is in use by another koopnet command. Wait for that, or choose another "
                "output."
            ) from None
    try:
        yield folder.absolute()
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)  # filelock lets nobody take a file that is gone
        lock.release()


def holds_anything(folder: Path) -> bool:
    return folder.exists() and any(path.suffix != LOCK for path in folder.iterdir())


def unused(stem: Path) -> Path:
    """The first of that path with a number after it that does not exist."""
    paths = (stem.with_name(f"{stem.name}{number}") for number in itertools.count(1))
    return next(path for path in paths if not path.exists())


def keep_aside(folder: Path, names: Iterable[str]) -> Path:
    """Move outdated results into a new subfolder, which is returned."""
    with blame(folder):
        (kept := unused(folder / "outdated")).mkdir()
        # A manifest is named first and goes last, so that an interrupted move can be resumed.
        for path in filter(Path.exists, [folder / name for name in names][::-1]):
            path.rename(kept / path.name)
    return kept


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
                raise OccupiedOutputError(
                    f"{folder} was run with {key}={self.settings[key]}, not {value}. "
                    f"Resume with the same settings, {advice}"
                )
        for name, geometry in self.geometries.items():
            if wanted.geometries.get(name) != geometry:
                raise OccupiedOutputError(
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
        """The terms of the results that it has. Without any, it binds to nothing."""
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
            migrate(self.kind, content)
            return content
