"""Listing and hashing the files of a run."""

import re
from collections.abc import Iterable
from pathlib import Path

import xxhash

from koopnet.runtime.errors import blame


def natural_key(path: Path) -> list[int | str]:
    """Sorts ``9-x`` before ``10-x``."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"([0-9]+)", path.name))]


def subfolders(folder: Path, pattern: str = "[^.].*") -> list[Path]:
    """The subfolders whose whole name matches, in natural order, less any links to the others."""
    with blame(folder):
        found = [p for p in folder.iterdir() if re.fullmatch(pattern, p.name) and p.is_dir()]
    real = {path.resolve() for path in found if not path.is_symlink()}
    return sorted(
        (p for p in found if not (p.is_symlink() and p.resolve() in real)), key=natural_key
    )


def hash_files(paths: Iterable[Path]) -> str:
    state, buffer = xxhash.xxh3_128(), memoryview(bytearray(2**18))
    for path in paths:
        with blame(path), path.open("rb", buffering=0) as file:
            while count := file.readinto(buffer):
                state.update(buffer[:count])
    return state.hexdigest()
