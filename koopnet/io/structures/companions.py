"""The charge, spin and functional that a code keeps in a file beside its geometry."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from koopnet.io.structures.values import count, number, set_moments
from koopnet.io.text import read_text
from koopnet.runtime.errors import KoopnetError, blame, warn

_GGA = {"pe": "pbe", "ps": "pbesol", "ca": "lda", "pz": "lda"}  # VASP's names


def add_incar(poscar: Path, atoms: Atoms, labels: Sequence[str]) -> None:
    """Add what VASP's INCAR states to atoms with these ``labels``."""
    if not (path := poscar.with_name("INCAR")).is_file():
        return
    with blame(path):
        tags = _settings(path, r"(\w+)[ \t]*=([^;\n]*)")
        flags = {name for name, text in tags.items() if text.lstrip(".").startswith("t")}
        vectors = bool(flags & {"lnoncollinear", "lsorbit"})
        if vectors or _first(tags, "ispin") == 2:
            size = len(atoms) * (3 if vectors else 1)
            moments = _numbers(tags.get("magmom", ""), "MAGMOM", size)
            if len(moments) not in (0, size):
                raise KoopnetError(
                    f"MAGMOM does not have the {size} values that {poscar.name} needs. Correct it, "
                    f"or copy {poscar.name} to another folder."
                )
            set_moments(atoms, np.reshape(moments, (-1, 3) if vectors else -1))
            _state(atoms, tot_magnetization=max(0, _first(tags, "nupdown")))
        counts = [len(list(same)) for _, same in itertools.groupby(labels)]
        if len(masses := _numbers(tags.get("pomass", ""), "POMASS", len(counts))) == len(counts):
            atoms.set_masses(np.repeat(masses, counts))
        if "nelect" in tags:
            _state(atoms, charge=_charge(path, counts, _first(tags, "nelect")))
    meta, gga = (re.sub("none|--|\\s.*", "", tags.get(name, "")) for name in ("metagga", "gga"))
    name = "a hybrid" if "lhfcalc" in flags else meta or _GGA.get(gga, gga and f"GGA = {gga}")
    _state(atoms, functional=f"{name or 'DFT'} + U" if "ldau" in flags else name)


def add_control(geometry: Path, atoms: Atoms) -> None:
    """FHI-aims' ``control.in``."""
    if not (path := geometry.with_name("control.in")).is_file():
        return
    with blame(path):
        tags = _settings(path, r"(?m)^[ \t]*(\w+)[ \t]+(.*)")
        if tags.get("spin") == "collinear":
            _state(atoms, tot_magnetization=_first(tags, "fixed_spin_moment"))
            if not atoms.has("initial_magmoms") and tags.get("default_initial_moment") != "hund":
                set_moments(atoms, [_first(tags, "default_initial_moment")] * len(atoms))
        name = re.sub("p[wz]-lda", "lda", tags.get("xc", "")) + " + U" * ("plus_u" in tags)
        _state(atoms, charge=_first(tags, "charge"), functional=name)


def add_param(cell: Path, atoms: Atoms) -> None:
    """Add what CASTEP's .param file states to the atoms."""
    if (path := cell.with_suffix(".param")).is_file():
        with blame(path):
            tags = _settings(path, r"(?m)^[ \t]*(\w+)[ \t:=]+(.*)")
            totals = {"charge": _first(tags, "charge"), "tot_magnetization": _first(tags, "spin")}
            _state(atoms, **totals, functional=tags.get("xc_functional", ""))


def _settings(path: Path, pattern: str) -> dict[str, str]:
    """A file's settings in lower case. Of a name that is given twice, the first counts."""
    text = re.sub(r"[!#].*|\\[ \t]*\n", " ", read_text(path).lower())
    return {name: value.strip() for name, value in reversed(re.findall(pattern, text))}


def _numbers(text: str, name: str, most: int) -> list[float]:
    """The numbers before any remark, where ``3*0.5`` repeats one.

    It stops just beyond the ``most``.
    """
    values: list[float] = []
    words = re.sub(r"\s*\*\s*", "*", text).replace(",", " ").split()
    for word in itertools.takewhile(re.compile(r"[-+−]?\.?\d").match, words):
        *repeats, value = word.split("*")
        times = np.prod([count(n, name) for n in repeats], dtype=float)
        values += [number(value, name)] * int(min(times, most + 1 - len(values)))
    return values


def _first(tags: Mapping[str, str], name: str) -> float:
    return next(iter(_numbers(tags.get(name, ""), name.upper(), 1)), 0.0)


def _charge(incar: Path, counts: Sequence[int], electrons: float) -> float:
    potcar = incar.with_name("POTCAR")
    valences = re.findall(r"ZVAL\s*=\s*([\d.]+)", read_text(potcar)) if potcar.is_file() else []
    if len(valences) != len(counts):
        warn(f"{incar} sets NELECT, but no POTCAR tells the charge. It is taken to be neutral.")
        return 0
    return round(float(np.array(valences, float) @ counts) - electrons, 3)


def _state(atoms: Atoms, **stated: float | str) -> None:
    atoms.info |= {key: value for key, value in stated.items() if value}
