"""Structures in JSON and YAML: those of ``koopmans``, pymatgen and phonopy."""

import json
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.io.koopmans_settings import block_of
from koopnet.io.md import xyz
from koopnet.io.md.frame import Frame, Frames, only
from koopnet.io.structures import bravais, espresso
from koopnet.io.structures.values import (
    element_of,
    frame_of,
    nuclide_of,
    number,
    partly_occupied,
    triples,
)
from koopnet.io.text import stream_lines
from koopnet.io.yaml_text import load_yaml
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

# The codes for which phonopy keeps lengths in bohr.
_IN_BOHR = "qe abinit wien2k elk siesta turbomole fleur dftbp abacus qlm exciting".split()  # noqa: SIM905
_DEPTH = 4  # at which databases wrap a structure


def split_json(path: Path) -> Frames:
    try:
        document = json.loads("".join(stream_lines(path)))
    except json.JSONDecodeError as error:
        raise KoopnetError(f"its JSON is broken at line {error.lineno} ({error.msg})") from None
    if "atomic_positions" in block_of(document, "atoms"):
        yield from _koopmans(path, document)
    elif structures := list(_pymatgen_structures(document, _DEPTH)):
        yield from (partial(_pymatgen, structure) for structure in structures)
    else:
        raise KoopnetError("holds neither an input of koopmans nor a structure of pymatgen or ASE")


def split_yaml(path: Path) -> Frames:
    yield only(_phonopy(load_yaml(path)))


def _rows(document: Any, key: str, kind: type) -> list[Any]:
    rows = document.get(key)
    if not isinstance(rows, list) or not rows or not all(isinstance(r, kind) and r for r in rows):
        raise KoopnetError(f"its '{key}' are missing, or not a list of atoms")
    return rows


def _moment(value: Any) -> np.ndarray:
    """A moment (3,), from a number, a vector, or pymatgen's Magmom."""
    value = value.get("moment") if isinstance(value, dict) else value
    return triples([value if isinstance(value, list) else [0, 0, value or 0]], "magnetic moment")[0]


def _koopmans(path: Path, document: dict[str, Any]) -> Frames:
    lattice, block = (
        block_of(document["atoms"], key) for key in ("cell_parameters", "atomic_positions")
    )
    cell, alat = _koopmans_cell(lattice) if lattice or "snapshots" not in block else (None, 0.0)
    # A keyword may stand by itself or in the block of a code, and there in that of its namelist.
    calculators, system = block_of(document, "calculator_parameters"), dict[str, Any]()
    for settings in (calculators, *(block_of(calculators, code) for code in ("pw", "kcp"))):
        system |= {k.lower(): v for k, v in (settings | block_of(settings, "system")).items()}
    functional = block_of(document, "workflow").get("base_functional")

    def finished(frame: Frame) -> Frame:
        if cell is not None:
            frame.atoms.cell = cell
            frame.atoms.pbc = str(lattice.get("periodic", True)).lower() not in ("false", "f", "0")
        stated = espresso.totals(system) | {"functional": functional}
        frame.atoms.info |= {key: value for key, value in stated.items() if value}
        return frame

    if "snapshots" in block:
        if not (source := path.parent / str(block["snapshots"])).is_file():
            raise KoopnetError(f"its snapshots are in {source}, which is not there")
        yield from (partial(lambda f: finished(f()), f) for f in xyz.split(stream_lines(source)))
        return
    assert cell is not None
    rows = _rows(block, "positions", list)
    labels, unit = [str(row[0]) for row in rows], str(block.get("units", "angstrom")).lower()
    positions = espresso.cartesian(
        triples([row[1:] for row in rows], "positions"), unit, cell, alat
    )
    symbols, species = list(map(element_of, labels)), list(dict.fromkeys(labels))
    moments = espresso.starting_moments(
        {"nspin": 2} | system, symbols, [species.index(name) + 1 for name in labels]
    )
    yield partial(finished, frame_of(list(map(nuclide_of, labels)), positions, cell, moments))


def _koopmans_cell(lattice: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The cell (3, 3) and the lattice parameter, in Å."""
    given = block_of(lattice, "celldms")
    celldm = {index: number(given.get(str(index), 0), "celldms") for index in range(1, 7)}
    alat = BOHR * celldm[1]
    if "vectors" in lattice:
        unit = espresso.length_of(str(lattice.get("units", "")).lower(), alat)
        return unit * triples(lattice["vectors"], "vectors", 3), alat
    if "ibrav" not in lattice:
        raise KoopnetError("its cell_parameters have neither vectors nor ibrav")
    return bravais.primitive_cell(number(lattice["ibrav"], "ibrav"), celldm), alat


def _pymatgen_structures(document: Any, depth: int) -> Iterator[dict[str, Any]]:
    if isinstance(document, dict) and "sites" in document:
        yield document
    elif depth and isinstance(document, dict | list):
        for part in document.values() if isinstance(document, dict) else document:
            yield from _pymatgen_structures(part, depth - 1)


def _pymatgen(structure: dict[str, Any]) -> Frame:
    sites, lattice, names, moments = (
        _rows(structure, "sites", dict),
        block_of(structure, "lattice"),
        [],
        [],
    )
    for index, site in enumerate(sites, start=1):
        first, *others = species = _rows(site, "species", dict)
        shares = [number(entry.get("occu", 1), "occu") for entry in species]
        if others or abs(shares[0] - 1) > 0.01:
            raise partly_occupied(f"site {index}", min(shares))
        names.append(nuclide_of(str(first.get("element"))))
        spin = first.get("spin") or block_of(first, "properties").get("spin")
        moments.append(_moment(block_of(site, "properties").get("magmom") or spin))
    cell = triples(lattice.get("matrix"), "lattice", 3) if lattice else None
    if cell is not None and "abc" in sites[0]:
        positions = triples([site.get("abc") for site in sites], "abc") @ cell
    else:
        positions = triples([site.get("xyz") for site in sites], "xyz")
    keys = "charge", "spin_multiplicity"
    stated = {key: number(structure.get(key) or 0, key) for key in keys}
    frame = frame_of(names, positions, cell, moments, 1.0, (), **stated)
    if isinstance(pbc := lattice.get("pbc"), list) and len(pbc) == 3:
        frame.atoms.pbc = list(map(bool, pbc))
    return frame


def _phonopy(document: Any) -> Frame:
    cells = (block_of(document, key) for key in ("unit_cell", "primitive_cell", "supercell"))
    crystal = next(filter(None, cells), document)
    if not isinstance(crystal, dict) or "lattice" not in crystal:
        raise KoopnetError("is not a file of phonopy: it has no unit_cell or lattice")
    points = _rows(crystal, "points" if "points" in crystal else "atoms", dict)
    code = block_of(document, "phonopy").get("calculator") or document.get("calculator")
    stated = block_of(document, "physical_unit").get("length") or document.get("length_unit")
    name = str(stated or ("au" if code in _IN_BOHR else "angstrom")).lower()
    unit = espresso.length_of(re.sub("^au$", "bohr", name), 0)
    cell = unit * triples(crystal["lattice"], "lattice", 3)
    fractions = triples([p.get("coordinates", p.get("position")) for p in points], "coordinates")
    names = [nuclide_of(str(point.get("symbol"))) for point in points]
    moments = [_moment(point.get("magnetic_moment")) for point in points]
    masses = [number(point.get("mass", 0), "mass") for point in points]
    return frame_of(names, fractions @ cell, cell, moments, unit, masses)
