"""Whether a kcp.x minimization found its minimum. koopmans takes its energy either way."""

import math
import re
from pathlib import Path

from koopnet.io.text import numbers, read_text
from koopnet.runtime.errors import KoopnetError

_DELTA_SCF = r"(dft|kipz)_n[-+]1(_nspin2)?"  # and not a dummy, which only makes restart files
_ITERATION = re.compile(r"^\s*iteration\s*=\s*(\d+).*Etot\s*\(Ha\)\s*=\s*(\S+)", re.MULTILINE)
_TOTAL = re.compile(r"^\s*total energy\s*=\s*(\S+)\s+Hartree", re.MULTILINE)
_THRESHOLD = re.compile(r"\|\s*conv_thr\s*=\s*(\S+)")
_TOLERANCE = 5e-4  # Ha, or about 0.002 in α; sound runs stay below 0.2 mHa


def delta_scf_fault(folder: Path) -> str | None:
    """What is wrong with the ΔSCF in one orbital's folder. Without its output, nothing shows."""
    for path in sorted([*folder.glob("*.cpo"), *folder.glob("*/*.cpo")]):
        if re.fullmatch(_DELTA_SCF, path.stem):
            try:
                text = read_text(path)
            except (OSError, KoopnetError):
                continue  # lost since, as a dead link: koopmans did read an energy from it
            if text and (fault := _fault(text)):
                return f"{path.name} {fault}"
    return None


def _fault(text: str) -> str | None:
    total = _TOTAL.search(text)
    if total is None or "JOB DONE" not in text:
        return "stops before its end"
    # The empty orbitals are minimized after the energy is printed, and do not enter it.
    steps = _ITERATION.findall(text, 0, total.start())
    start = max((i for i, (number, _) in enumerate(steps) if int(number) == 1), default=0)
    energies, final = [_number(energy) for _, energy in steps[start:]], _number(total[1])
    if not all(map(math.isfinite, [*energies[-2:], final])):
        return "has an energy that is not a number"
    if not energies:  # another minimizer than conjugate gradients prints no such lines
        return None
    if abs(jump := final - energies[-1]) > _TOLERANCE:
        side = "above" if jump > 0 else "below"
        return f"ends {1000 * abs(jump):.1f} mHa {side} the energy of its last iteration"
    if len(energies) < 2:
        return "has not converged: it made a single iteration"
    stated = _THRESHOLD.search(text)
    threshold = min(_TOLERANCE, _number(stated[1]) if stated else math.inf)
    if (step := abs(energies[-1] - energies[-2])) > threshold:
        return (
            f"has not converged: iteration {steps[-1][0]}, its last, "
            f"changed the energy by {1000 * step:.2g} mHa"
        )
    return None


def _number(word: str) -> float:
    """Fortran prints stars for a number that does not fit."""
    try:
        return float(numbers(word)[0])
    except KoopnetError:
        return math.nan
