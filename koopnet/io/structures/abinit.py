"""The input of ABINIT."""

import re
from collections.abc import Iterable

import numpy as np
from ase.data import chemical_symbols

from koopnet.io.md.frame import Frame, Frames, only
from koopnet.io.structures import bravais
from koopnet.io.structures.values import cell_of, count, frame_of, number, words
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

_UNITS = {"bohr": BOHR, "au": BOHR, "nm": 10.0, "angstr": 1.0, "ang": 1.0}
_READ = """acell rprim angdeg scalecart natom typat znucl xred xcart xangst spinat charge cellcharge
    spinmagntarget""".split()  # noqa: SIM905
_NOT_READ = {
    "mixalch": "mixes elements on one site, which is a partial occupancy",
    "nobj": "leaves atoms to the geometry builder. List them all",
    "supercell_latt": "builds a supercell. List all of its atoms",
    "vacnum": "takes atoms away. List only those that stay",
    "structure": "takes the structure from elsewhere. Give that file",
    "include": "takes a part of the input from another file. Copy that in",
}
_PER_ATOM = "typat", "xred", "xcart", "xangst"
_OF_SPIN = "nsppol", "nspden", "nspinor"  # with 1 for each of them, spinat has no effect
_IXC = {"lda": (1, 2, 7, -1009, -1012), "pbe": (11, -101130), "pbesol": (-116133,)}
_NO_TARGET = -99.99  # spinmagntarget's default


class _Variables(dict[str, list[str]]):
    """The words that follow each name."""

    def numbers(self, name: str, size: int, default: Iterable[float] | None = None) -> np.ndarray:
        """A variable's numbers, (size,). ``3*1.0`` repeats a number, and ``*1.0`` fills up."""
        if name not in self:
            if default is None:
                raise KoopnetError(f"it has no {name}")
            return np.array(list(default), dtype=float)
        values: list[float] = []
        for word in self[name]:
            if len(values) <= size and not _unit(word):
                repeats, star, value = word.rpartition("*")
                times = (count(repeats, name) if repeats else size - len(values)) if star else 1
                values += [number(value, name)] * min(times, size + 1)
        # ABINIT would ignore numbers that are left over, and with them atoms.
        if len(values) < size or (len(values) > size and name in _PER_ATOM):
            amount = "few" if len(values) < size else "many"
            raise KoopnetError(f"{name} has too {amount} numbers: {size} are expected")
        return np.array(values[:size])

    def lengths(self, name: str, size: int, default: Iterable[float] | None = None) -> np.ndarray:
        """A variable's numbers as lengths in Å."""
        unit = next(filter(None, map(_unit, self.get(name, []))), BOHR)
        return unit * self.numbers(name, size, default)


def split(lines: Iterable[str]) -> Frames:
    yield only(_parse(list(lines)))


def _parse(lines: list[str]) -> Frame:
    given = _variables(lines)
    size = count(given.numbers("natom", 1, [1])[0], "natom")
    if given.numbers("natrd", 1, [size])[0] != size:
        raise KoopnetError(
            "natrd leaves atoms to the symmetry or the geometry builder. List them all."
        )
    types = [count(t, "typat") for t in given.numbers("typat", size, [1] if size == 1 else None)]
    charges = given.numbers("znucl", max(types))
    if not np.isin(charges, range(1, len(chemical_symbols))).all():
        raise KoopnetError("znucl must hold atomic numbers")
    cell = _cell(given)
    match [name for name in ("xred", "xcart", "xangst") if name in given]:
        case ["xred"]:
            positions = given.numbers("xred", 3 * size).reshape(-1, 3) @ cell
        case ["xcart"]:
            positions = given.lengths("xcart", 3 * size).reshape(-1, 3)
        case ["xangst"]:
            positions = given.numbers("xangst", 3 * size).reshape(-1, 3)
        case [] if size == 1:
            positions = np.zeros((1, 3))
        case _:
            raise KoopnetError("it needs exactly one of xred, xcart and xangst")
    target = given.numbers("spinmagntarget", 1, [0])[0]
    magnetic = any(
        name.rstrip("0123456789") in _OF_SPIN and own != ["1"] for name, own in given.items()
    )
    return frame_of(
        [chemical_symbols[int(charges[t - 1])] for t in types],
        positions,
        cell,
        given.numbers("spinat", 3 * size, np.zeros(3 * size)).reshape(-1, 3) * magnetic,
        masses=given.numbers("amu", max(types), [0] * max(types))[np.array(types) - 1].tolist(),
        functional=_functional(given),
        charge=float(given.numbers("cellcharge", 1, given.numbers("charge", 1, [0]))[0]),
        tot_magnetization=float(target * (target != _NO_TARGET)),
    )


def _functional(given: _Variables) -> str:
    if "ixc" not in given:
        return ""
    ixc = int(given.numbers("ixc", 1)[0])
    name = next((name for name, codes in _IXC.items() if ixc in codes), f"ixc {ixc}")
    return name + " + U" * bool(given.numbers("usepawu", 1, [0])[0])


def _variables(lines: list[str]) -> _Variables:
    given, values = _Variables(), list[str]()
    text = (re.sub(r'"[^"]*"|[=,;]', " ", line.lower()) for line in lines)
    for word in (word for row in words(text) for word in row):
        if not word[0].isalpha() or word.startswith("sqrt(") or _unit(word):
            values.append(word)
            continue
        name = word.rstrip("0123456789?:+*")
        if name in _NOT_READ:
            raise KoopnetError(f"{name} {_NOT_READ[name]}.")
        if name in _READ and (name != word or name in given):
            raise KoopnetError(
                f"it gives {name} for several datasets, or twice. Keep one structure."
            )
        given[word] = values = []
    return given


def _unit(word: str) -> float | None:
    return _UNITS.get("angstr" if word.startswith("angstr") else word)


def _cell(given: _Variables) -> np.ndarray:
    vectors = given.numbers("rprim", 9, np.eye(3).ravel()).reshape(3, 3)
    if "angdeg" in given and "rprim" not in given:
        angles = given.numbers("angdeg", 3)
        vectors = cell_of([1, 1, 1], angles.tolist())
        if (
            np.ptp(angles) < 1e-12 and angles[0] != 90
        ):  # its threefold axis is z, its first vector in xz
            star = bravais.primitive_cell(5, {1: 1 / BOHR, 4: np.cos(np.radians(angles[0]))})
            vectors = star[[1, 2, 0]] @ [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    lengths = given.lengths("acell", 3, [1, 1, 1])
    return lengths[:, None] * vectors * given.numbers("scalecart", 3, [1, 1, 1])
