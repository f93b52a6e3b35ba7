"""Writing files so that a crash leaves the old one whole, and knowing our own formats again."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from koopnet.runtime.errors import KoopnetError, blame

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))


def write_atomically(path: Path, content: str | bytes) -> None:
    """Give ``path`` all of ``content``, or leave it as it was."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with blame(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: object) -> None:
    write_atomically(path, json_text(content))


def json_text(content: object) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report whatever goes wrong while a file is parsed as damage to that file."""
    with blame(path):
        if not path.exists():
            raise KoopnetError("no such file")
        if path.is_dir():
            raise KoopnetError(f"a folder, where a file ({kind}) is expected")
        if path.stat().st_size == 0:
            raise KoopnetError("damaged: the file is empty")
        try:
            yield
        except (KoopnetError, PermissionError, MemoryError, Warning):
            raise
        except Exception as error:  # each parsing library has its own exceptions
            cause = str(error).partition("\n")[0][:200] or type(error).__name__
            cause = f"no {cause}" if isinstance(error, KeyError) else cause
            raise KoopnetError(f"damaged, or not a valid {kind} ({cause})") from None
