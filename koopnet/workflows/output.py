"""Output folders that appear whole or not at all, and never replace anything unasked."""

import itertools
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from koopnet.runtime.errors import KoopnetError, blame
from koopnet.storage.resuming import OccupiedOutputError, exclusive, holds_anything, unused

SETTINGS_FILE = "config.yaml"
FAILURE_FILE = "failed.txt"
# What a command that resumes makes anew each time, from the results that it has stored.
_DERIVED = (
    *("report.html", "summary.json", "model.safetensors", "tensorboard/*.koopnet"),
    *(f"{name}.csv" for name in ("alphas", "eigenvalues", "snapshots", "timings", "bands")),
    *("wannier.csv", "suggested_orbitals.csv", "*/file_alpharef*.txt"),
    *("bands.json", "moments.csv"),
    *(f"ki{s}{end}" for s in ("", "_up", "_down") for end in ("_hr.dat", "_centres.xyz", ".win")),
    *("spectral_function.h5", "*/spin_?/file_alpharef*.txt"),
)
_DERIVED_BESIDE = {"thermal.json": ("phonopy_params.yaml",)}  # in another output, it is the user's
_FIGURES = "figures/*.pdf"


def _check_apart(destination: Path, inputs: Iterable[Path]) -> None:
    target = destination.resolve()
    for source in (path.resolve() for path in inputs):
        if target.is_relative_to(source) or (source.is_relative_to(target) and source.exists()):
            raise KoopnetError(
                f"output={destination} overlaps the input {source}. Choose another output."
            )


def locked(destination: Path, inputs: Iterable[Path]) -> AbstractContextManager[Path]:
    """The output's lock, which is never put into a folder of inputs."""
    _check_apart(destination, [path for path in inputs if path.is_dir()])
    return exclusive(destination)


def check_output(destination: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    _check_apart(destination, inputs)
    target = destination.resolve()
    with blame(destination):
        if not target.exists() or (target.is_dir() and not holds_anything(target)):
            return
        if not overwrite:
            raise OccupiedOutputError(
                f"{destination} already exists. Choose another output, or set overwrite=true."
            )
        if not any((target / name).exists() for name in (SETTINGS_FILE, "multirun.yaml")):
            raise OccupiedOutputError(
                f"{destination} is not a koopnet output, so overwrite=true will not replace it"
            )


@contextmanager
def staged(destination: Path, overwrite: bool, inputs: Iterable[Path]) -> Iterator[Path]:
    """A hidden folder that becomes ``destination`` if the block succeeds."""
    check_output(destination, overwrite, inputs)
    target = destination.resolve()
    stage = target.with_name(f".{uuid.uuid4().hex}.partial")
    with blame(destination):
        stage.mkdir(parents=True)
    try:
        yield stage
        with blame(destination):
            if overwrite:
                set_aside(target)
            stage.replace(target)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def in_place(
    destination: Path, overwrite: bool, inputs: Iterable[Path], marker: str
) -> Iterator[Path]:
    """The ``destination`` itself as the output. If it holds ``marker``, the work in it goes on."""
    if (destination / marker).exists() and not overwrite:
        derived = {path.resolve() for path in _derived(destination)}
        _check_apart(destination, [path for path in inputs if path.resolve() in derived])
        (destination / FAILURE_FILE).unlink(missing_ok=True)
    else:
        failure = {destination / SETTINGS_FILE, destination / FAILURE_FILE}
        if destination.is_dir() and {*destination.iterdir()} == failure:  # a sweep's job, to retry
            for path in failure:
                path.unlink()
        check_output(destination, overwrite, inputs)
        set_aside(destination)
    yield destination


def _derived(folder: Path) -> list[Path]:
    more = [own for name, own in _DERIVED_BESIDE.items() if (folder / name).exists()]
    paths = [path for pattern in itertools.chain(_DERIVED, *more) for path in folder.glob(pattern)]
    figures = [(pdf, pdf.with_suffix(".csv")) for pdf in folder.glob(_FIGURES)]
    return [*paths, *(path for pair in figures if pair[1].exists() for path in pair)]


def clear_derived(folder: Path) -> None:
    """Delete the earlier answer, so that none is left beside the new settings."""
    for path in _derived(folder):
        with blame(path):
            path.unlink()
            if path.parent != folder and not any(path.parent.iterdir()):
                path.parent.rmdir()


def set_aside(folder: Path) -> None:
    """Rename an earlier output rather than delete it: it may hold files of the user's own."""
    folder = folder.resolve()
    if holds_anything(folder):
        kept = folder.rename(unused(folder.with_name(f"{folder.name}.old")))
        print(f"The earlier output is now {kept}")


def folder_names(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """One distinct, harmless folder name for each snapshot."""
    taken, result = {name.casefold() for name in reserved}, []
    for name in names:
        plain = (
            re.sub(r"^\.|[/\\\x00-\x1f]", "_", name).encode()[:200].decode(errors="ignore") or "_"
        )
        candidates = itertools.chain(
            [plain], (f"{plain}-{number}" for number in itertools.count(2))
        )
        result.append(next(c for c in candidates if c.casefold() not in taken))
        taken.add(result[-1].casefold())
    return result
