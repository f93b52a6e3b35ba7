"""XYZ and extended XYZ, with what i-PI, CP2K and LAMMPS put in the comment."""

import io
import re
from collections.abc import Iterable
from functools import partial

import ase.io
from ase import Atoms

from koopnet.core.charge import CHARGE_KEYS, SPIN_KEYS
from koopnet.io.md import ipi
from koopnet.io.md.frame import Frame, Frames, atom_count, check_whole
from koopnet.io.text import standard_exponents
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError, warn

_KEYS = {"lattice": "Lattice", "cell": "Lattice", "properties": "Properties", "pbc": "pbc"}
_PAIR = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\{[^}]*\}|\[.*?\]+(?=\s*\w+\s*=|\s*$)|\S+)""")
_STATED = re.compile(
    rf"""\b({"|".join([*CHARGE_KEYS, *SPIN_KEYS])})\b\s*[=:\s]\s*["']?([-+]?[\d.]*\d)""",
    re.IGNORECASE,
)
_MOMENTS = re.compile(
    r"(?<=:)(?:[^:]*[_.-])?(?:mag(?:netic)?_?mom(?:ent)?s?|spins?)(?:[_.-][a-z]*(?<!force)(?<!forces))?"
    r"(?=:[ri]:[13])"
)
_WORDS = {"doublet": 2, "triplet": 3, "quartet": 4, "quintet": 5}


def split(lines: Iterable[str]) -> Frames:
    """Blank lines may stand anywhere, so the comment is told from the atoms by its look."""
    lines = iter(lines)
    for line in lines:
        if line.isspace():
            continue
        count, comments, sites = atom_count(line), list[str](), list[str]()
        for row in lines:
            if not sites and (not comments or not _is_site(row)):
                comments.append(row.strip())
            elif not row.isspace():
                sites.append(row)
                if len(sites) == count:
                    break
        yield partial(_parse, count, " ".join(comments), sites)


def _parse(count: int, comment: str, sites: list[str]) -> Frame:
    check_whole(sites, count)
    keys = _geometry_keys(comment)
    rows = [row.split() for row in sites]
    column = _species_column(keys.get("Properties", "species:S:1"))
    labels = None if column is None else [row[column] for row in rows]
    for row in rows if column is not None else []:
        row[column or 0] = "X"
    text = [str(count), " ".join(f"{key}={value}" for key, value in keys.items())]
    text += [standard_exponents(" ".join(row)) for row in rows]
    atoms = ase.io.read(io.StringIO("\n".join(text) + "\n"), format="extxyz")
    assert isinstance(atoms, Atoms)
    atoms.info = _charge_and_spin(comment)
    if atoms.has("mass") and not atoms.has("masses"):
        atoms.set_masses(atoms.arrays.pop("mass"))

    unit = BOHR if re.search(r"(?i)\bbohrs?\b(?![\^*])", re.sub(r"\S*/\S*", "", comment)) else 1.0
    atoms.positions, atoms.cell = unit * atoms.positions, unit * atoms.cell
    if header := ipi.parse_header(comment):
        atoms.positions *= header.unit / unit
        atoms.cell, atoms.pbc, unit = header.cell, True, header.unit
    step = re.match(r"\s*i\s*=\s*(\d+)\s*,", comment)  # CP2K's
    by_lammps = bool(re.search(r"(?i)timestep", comment))
    return Frame(atoms, labels, None, by_lammps, unit, int(step[1]) if step else None)


def _is_site(line: str) -> bool:
    return not re.search(r"[=:]", line) and len(re.findall(r"(?<!\S)[-+]?\.?\d\S*", line)) >= 3


def _geometry_keys(comment: str) -> dict[str, str]:
    """The keys in the letter case that ASE expects: it ignores a ``lattice`` key in any other."""
    keys = {}
    for key, value in _PAIR.findall(comment.replace("\t", " ")):
        if key.lower() == "properties":
            columns = _with_moments(value.lower())
            keys["Properties"] = re.sub(r":[sril]:|\bz\b", lambda m: m[0].upper(), columns)
        elif key.lower() in _KEYS and (key.lower() != "cell" or len(value.split()) == 9):
            keys[_KEYS[key.lower()]] = standard_exponents(value.upper())
    return keys


def _with_moments(properties: str) -> str:
    """The comment with ASE's name for a column of moments, which programs call in many ways."""
    names = _MOMENTS.findall(properties)
    if not names or {"initial_magmoms", "magmoms"} & {*names}:
        return properties
    if len(names) > 1:
        warn(f"of the columns {', '.join(names)}, the first is taken for the magnetic moments")
    return _MOMENTS.sub("initial_magmoms", properties, count=1)


def _species_column(properties: str) -> int | None:
    """The column of the species, or nothing if the atomic numbers have one."""
    words = properties.strip("\"'").split(":")
    names, widths = words[::3], list(map(int, words[2::3]))
    if "Z" in names:
        return None
    if "species" not in names:
        raise KoopnetError("its Properties name no column of elements")
    return sum(widths[: names.index("species")])


def _charge_and_spin(comment: str) -> dict[str, float]:
    if pair := re.fullmatch(r"\s*([-+]?\d)\s+([1-9])\s*", comment):  # as in Gaussian's input
        return {"charge": int(pair[1]), "multiplicity": int(pair[2])}
    found = {key.lower(): float(value) for key, value in _STATED.findall(comment)}
    named = [number for word, number in _WORDS.items() if re.search(rf"(?i)\b{word}\b", comment)]
    stated = {key: int(value) if value.is_integer() else value for key, value in found.items()}
    return {"multiplicity": named[0], **stated} if named else stated
