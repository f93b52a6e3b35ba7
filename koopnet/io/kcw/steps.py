"""kcw.x's outputs. Each states the settings that it ran with, whatever the file is called."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from koopnet.io.folders import natural_key, subfolders
from koopnet.io.text import decode, numbers, read_text
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import reading

_BANNER = "Program KCW"
_HEAD = 4096  # bytes, within which an output has its banner
_SCRATCH = r"kcw|.*\.save"
_CONVERGED = 1e-13  # of the last change in the potential; kcw.x does not say if it gave up
_LABEL = re.compile(r"iwann(\*?) *= *(\d+) +relaxed.* alpha = *(\S+) +self Hartree = *(\S+)")


class Label(NamedTuple):
    """One orbital's α. Its self-Hartree energy is in Ry, and a copy is not ``computed``."""

    alpha: float
    computed: bool
    self_hartree: float
    fault: str | None


@dataclass(frozen=True, eq=False)
class Step:
    """One run of kcw.x.

    Attributes:
        path: Its output.
        settings: Those that it ran with, in the form in which it prints them.
        save: The folder of pw.x's that it read, as seen from where it ran.
        finished: Whether it came to its end.
        labels: Of a ``screen`` step, by each orbital's index from 0.
        eps_inf: Of a ``screen`` step, the ratio of its bare term at q = 0 to the screened one.
            It is infinite if there is no screened one.
        alphas: Of a ``ham`` step, those in its Hamiltonian. There are none if all are 1.
        edges: Of a ``ham`` step, KI's highest occupied level in eV, and any lowest empty one.
    """

    path: Path
    settings: dict[str, str]
    save: Path
    finished: bool
    labels: dict[int, Label]
    eps_inf: float
    alphas: list[float]
    edges: list[float]

    @property
    def kind(self) -> str:
        """The kind of step: ``wann2kcw``, ``screen`` or ``ham``."""
        return self.settings["calculation"]

    @property
    def spin(self) -> int:
        return int(self.settings.get("spin_component", 1)) - 1

    @property
    def periodic(self) -> bool:
        return self.settings.get("assume_isolated", "none") == "none"

    def flag(self, name: str) -> bool:
        return self.settings.get(name) == "T"


def outputs_in(folder: Path, depth: int = 5) -> Iterator[Path]:
    """The outputs of kcw.x at or below the folder, but for any in an output of ``screen``."""
    for path in sorted(folder.glob("[!.]*"), key=natural_key):
        with suppress(OSError, KoopnetError):
            if os.path.isfile(path) and _BANNER in _head(path):
                yield path
    for inner in subfolders(folder) if depth else []:
        passed_over = re.fullmatch(_SCRATCH, inner.name) and not any(inner.glob("*.[io]*"))
        if os.access(inner, os.R_OK) and not (passed_over or (inner / "plan.json").exists()):
            yield from outputs_in(inner, depth - 1)


def read_steps(path: Path) -> list[Step]:
    """A job's log may hold several. Those that stopped before they read anything are left out."""
    with reading(path, "output of kcw.x"):
        steps = (_step(path, text) for text in read_text(path).split(_BANNER)[1:])
        return [step for step in steps if step]


def _head(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(_HEAD))


def _step(path: Path, text: str) -> Step | None:
    settings = dict(re.findall(r"(?m)^\s*#\s*(\w[\w ]*?)\s*=[ \t]*(.*?)\s*$", text[: 4 * _HEAD]))
    save = re.search(r"Reading xml data from directory:\s*(.*\S)", text)
    if not save or "calculation" not in settings:
        return None
    if settings.get("assume_isolated", "none") != "none":  # kcw.x prints these before it mends them
        mesh = set(settings.get("MP grid", "1").split()) != {"1"}
        settings |= {"assume_isolated": "none", "l_vcut": "T"} if mesh else {"l_vcut": "F"}
    faults = _faults(text, int(settings.get("niter", 0)))
    labels = {
        int(index) - 1: Label(float(alpha), not star, float(energy), faults.get(int(index)))
        for star, index, alpha, energy in _LABEL.findall(text)
    }
    bare, screened = (_after(rf"{x}Pi\(q\+G=0\) estimation", text) for x in "ur")
    used = re.findall(r"(?m)^\s*iwann = *\d+ +alpha = *(\S+)", text)
    used = re.findall(r"alpha RE-DEFINED \.\.\. *\d+ *(\S+)", text) or used
    return Step(
        *(path, settings, Path(save[1]), "JOB DONE" in text, labels),
        eps_inf=bare[0] / screened[0] if any(screened) else float("inf"),
        alphas=list(map(float, used)),
        edges=_after(r"KI\[2nd\] +highest occupied.*\(ev\):", text),
    )


def _after(words: str, text: str) -> list[float]:
    found = re.search(rf"{words}(.*)", text)
    return numbers(found[1]).tolist() if found else []


def _faults(text: str, most_cycles: int) -> dict[int, str]:
    """The faults of the labels, by the orbital's number."""
    parts = re.split(r"Start .* calculation for the wannier # *(\d+)", text)[1:]
    if "Cannot read rho" in text:
        fault = "kcw.x missed pw.x's density in kcw/q*, and screened with that of free atoms"
        return dict.fromkeys(map(int, parts[::2]), fault)
    faults = {}
    for number, cycle in zip(parts[::2], parts[1::2], strict=True):
        changes = re.findall(r"\|ddv_scf\|\^2 = *(\S+)", cycle)
        if changes and len(changes) >= most_cycles and not float(changes[-1]) < _CONVERGED:
            faults[int(number)] = f"its response did not converge (|ddv_scf|^2 = {changes[-1]})"
    return faults
