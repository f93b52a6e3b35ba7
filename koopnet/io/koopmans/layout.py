"""Where ``koopmans`` keeps a snapshot's calculations. Number prefixes vary, so only names count."""

import re
from dataclasses import dataclass
from pathlib import Path

from koopnet.io.folders import subfolders

_SNAPSHOT_1_0 = r"snapshot_\d+"
_SNAPSHOT = rf".*koopmans-dscf(-snapshot-\d+-of-\d+|-p?ki(pz)?)?|{_SNAPSHOT_1_0}"
_SCREENING = r".*calculate-screening-via-dscf|calc_alpha"
_ITERATION = r".*iteration[-_]\d+"
_TRIAL = r"ki(pz)?(_nspin2)?"
_FINAL = r"(.*-)?p?ki(pz)?_final(_ml)?|final"


@dataclass(frozen=True)
class KcpLayout:
    """The calculations of one snapshot.

    Attributes:
        trial: The last iteration's trial input, if it has begun.
        finals: The final calculations' inputs by name, such as ``ki_final``.
        orbitals: The folder of each (spin, index from 0) that has a ΔSCF calculation.
        screened: Whether the run set out to compute α.
        version_1_0: Whether it is of ``koopmans`` 1.0, whose predictions look like labels.
    """

    trial: Path | None
    finals: dict[str, Path]
    orbitals: dict[tuple[int, int], Path]
    screened: bool
    version_1_0: bool


def snapshot_folders(path: Path, depth: int = 3) -> list[Path]:
    """The snapshots' folders: ``path`` itself, or else those in it and in its runs."""
    inside = subfolders(path)
    if any(re.fullmatch(_SCREENING, folder.name) for folder in inside):
        return [path]
    if depth and re.fullmatch(_SNAPSHOT, path.name) is None:
        return [found for folder in inside for found in snapshot_folders(folder, depth - 1)]
    if re.fullmatch(_SNAPSHOT_1_0, path.name) and not subfolders(path, "init|final"):
        # Any folder may have this name, such as one of cube files, or one that holds a run.
        return [found for folder in inside for found in snapshot_folders(folder, 0)]
    return [path] if re.fullmatch(_SNAPSHOT, path.name) else []


def find_layout(folder: Path) -> KcpLayout:
    screening = subfolders(folder, _SCREENING)
    old = bool(screening) and screening[-1].name == "calc_alpha"
    iterations = subfolders(screening[-1], _ITERATION) if screening else []
    if old and not iterations:
        iterations = screening[-1:]
    last = iterations[-1:] if old else [f for i in iterations[-1:] for f in subfolders(i)]
    trials = [path for path in _inputs(last) if re.fullmatch(_TRIAL, path.stem)]
    finals = {path.stem: path for path in _inputs(subfolders(folder, _FINAL))}

    orbitals = {}
    for iteration in iterations:  # later ones compute only the empty orbitals again
        for parent in (iteration, *subfolders(iteration, r"spin_\d")):
            for found in subfolders(parent, r".*orbital[-_]\d+(-spin-\d)?"):
                spin = re.search(r"spin[-_](\d)", str(found.relative_to(iteration)))
                index = re.findall(r"orbital[-_](\d+)", found.name)[-1]
                # Version 1.0 makes the folder for a predicted orbital too.
                if not old or any(found.glob("dft_n[-+]1*.cpo")) or any(found.glob("kipz_n*.cpo")):
                    orbitals[int(spin[1]) - 1 if spin else 0, int(index) - 1] = found
    return KcpLayout(trials[-1] if trials else None, finals, orbitals, bool(screening), old)


def has_ended(input_file: Path) -> bool:
    """Archives often leave the output file out, and then a data file has to do."""
    if (output := input_file.with_suffix(".cpo")).exists():
        return b"JOB DONE" in output.read_bytes()
    return any(input_file.parent.glob("*/*.save/data-file.xml"))


def _inputs(folders: list[Path]) -> list[Path]:
    return [path for folder in folders for path in sorted(folder.glob("[!.]*.cpi"))]
