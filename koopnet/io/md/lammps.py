"""LAMMPS's text dumps."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from ase import Atoms

from koopnet.io.labels import element_of_mass
from koopnet.io.md.frame import Frame, Frames, atom_count, check_whole, filled
from koopnet.io.text import numbers
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

_UNITS = {
    "real": 1.0,
    "metal": 1.0,
    "electron": BOHR,
    "nano": 10.0,
    "micro": 1e4,
    "cgs": 1e8,
    "si": 1e10,
}
_FIRST_ITEMS = ("units", "time", "timestep")

# Each item's further words, and its lines.
Items = dict[str, tuple[list[str], list[str]]]


def split(lines: Iterable[str]) -> Frames:
    items: Items = {}
    rows: list[str] = []
    for line in filled(lines):
        if line.lstrip()[:5].upper() != "ITEM:":
            rows.append(line)
            continue
        name, *words = line.lower().partition(":")[2].split() or [""]
        if name in _FIRST_ITEMS and "number" in items:
            yield partial(_parse, items)
            items = {key: value for key, value in items.items() if key == "units"}  # stated once
        items[name] = words, (rows := [])
    if items.keys() - {"units"}:
        yield partial(_parse, items)


def _parse(items: Items) -> Frame:
    if not all(name in items and items[name][1] for name in ("number", "box", "atoms")):
        raise KoopnetError("it is cut short before its atoms. If it is the last, set frames=:-1.")
    (names, rows), count = items["atoms"], atom_count(items["number"][1][0])
    check_whole(rows, count)
    table = [row.split() for row in rows]
    if len(rows) != count or any(len(row) != len(names) for row in table):
        raise KoopnetError(f"it should list {count} atoms, each with {' '.join(names)}")
    if "id" in names:
        table.sort(key=lambda row: int(row[names.index("id")]))
    columns = dict(zip(names, zip(*table, strict=True), strict=True))

    system = "".join(items["units"][1]).strip().lower() if "units" in items else "metal"
    unit = _UNITS.get(system)
    if unit is None:
        raise KoopnetError(f"it is in LAMMPS's {system} units, which have no length in Å")
    cell, origin, pbc = _box(*items["box"])
    suffix = next((s for s in ("", "u", "s", "su") if all(x + s in columns for x in "xyz")), None)
    if suffix is None:
        raise KoopnetError(f"it has no columns of positions, only {' '.join(names)}")
    positions = np.array([numbers(" ".join(columns[x + suffix])) for x in "xyz"]).T
    positions = positions @ cell + origin if "s" in suffix else positions
    atoms = Atoms(positions=unit * positions, cell=unit * cell, pbc=pbc)
    if "q" in columns:
        atoms.set_initial_charges(numbers(" ".join(columns["q"])))
    if "mass" in columns:
        atoms.set_masses(numbers(" ".join(columns["mass"])))
    atoms.info["types"] = columns.get("type")
    step = int(items["timestep"][1][0]) if "timestep" in items else None
    return Frame(atoms, _labels(columns, count), None, True, unit, step)


def _labels(columns: dict[str, tuple[str, ...]], count: int) -> list[str]:
    types = list(columns.get("type", columns.get("typelabel", [""] * count)))
    names = list(columns.get("element", []))
    # Unless it is told the elements, LAMMPS calls every type C.
    if names and (set(names) != {"C"} or len(set(types)) == 1):
        return names
    masses = numbers(" ".join(columns.get("mass", [])))
    by_mass = [element_of_mass(mass) for mass in masses]
    return [name for name in by_mass if name] if by_mass and all(by_mass) else types


def _box(words: list[str], rows: list[str]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """The lattice vectors as rows, the origin, and which directions are periodic."""
    values = np.array([numbers(row) for row in rows])
    flags = [word for word in words if len(word) == 2 and set(word) <= set("pfsm")]
    pbc = [flag == "pp" for flag in flags] or [True] * 3
    if "abc" in words:
        return values[:, :3], values[:, 3], pbc
    xy, xz, yz = values[:, 2] if values.shape == (3, 3) else (0, 0, 0)
    # What is written is the box that bounds the tilted cell.
    low = values[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    a, b, c = values[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low
    return np.array([[a, 0, 0], [xy, b, 0], [xz, yz, c]]), low, pbc
