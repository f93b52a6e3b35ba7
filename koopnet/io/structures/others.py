"""All further formats, through ASE."""

import itertools
import re
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats
from ase.io.vasp import iread_vasp_out

from koopnet.io.labels import element_of_mass
from koopnet.io.md.frame import Frame, Frames
from koopnet.io.structures import companions
from koopnet.io.structures.values import partly_occupied
from koopnet.io.text import numbers, open_packed, stream_lines
from koopnet.runtime.errors import KoopnetError

# ASE unpickles some of these, and takes the others for the address of a database server.
_REFUSED = {"bundletrajectory", "mysql", "postgresql", "mariadb", "lammps-dump-binary"}


def split(path: Path, name: str, start: str) -> Frames:
    """The frames that ASE reads.

    ``name`` is the file's without any .gz, and ``start`` its first text.
    """
    with tempfile.TemporaryDirectory() as scratch:
        source = path
        if not _is_binary(path) and not _is_plain(path):
            # ASE knows formats by their first bytes, and some of its readers want a real file.
            with (source := Path(scratch, name)).open("w", encoding="utf-8") as copy:
                copy.writelines(stream_lines(path))
        kind = "lammps-data" if re.search(r"(?m)^\s*\d+\s+atom types", start) else _kind(source)
        if kind == "vasp-out":
            with source.open(encoding="utf-8") as file:
                charge = _outcar_charge(stream_lines(source))
                yield from (partial(_frame, a, charge) for a in iread_vasp_out(file, slice(None)))
        elif kind == "castep-cell" and _is_mixture(stream_lines(source)):
            raise partly_occupied("a site with MIXTURE")
        elif kind == "lammps-data":
            yield partial(_lammps_data, source)
        else:
            images = ase.io.iread(str(source), ":", kind, do_not_split_by_at_sign=True)
            charge = _pwx_charge(stream_lines(source)) if kind == "espresso-out" else 0
            for atoms in images:
                if kind == "castep-cell":
                    companions.add_param(path.with_name(name), atoms)
                yield partial(_frame, atoms, charge)


def _kind(path: Path) -> str:
    try:
        kind: str = filetype(str(path))
        # ASE takes any file that ends in .in for one of FHI-aims, and we have found no atom in it.
        ioformats[kind if kind != "aims" else ""]
    except (UnknownFileTypeError, KeyError):
        raise KoopnetError("is empty, or neither koopnet nor ASE knows its format") from None
    if kind in _REFUSED:
        raise KoopnetError(f"koopnet does not open the {kind} format. Convert it to extxyz.")
    return kind


def _is_binary(path: Path) -> bool:
    try:
        return bool(ioformats[_kind(path)].isbinary) and _kind(path) not in ("cif", "mol2")
    except KoopnetError:
        return False


def _is_plain(path: Path) -> bool:
    """Whether it is unpacked ASCII with Unix line ends, which ASE reads where it lies."""
    with path.open("rb") as raw, open_packed(path) as file:
        if raw.read(6) != file.read(6):
            return False
        file.seek(0)
        chunks = iter(partial(file.read, 2**20), b"")
        return all(c.isascii() and b"\r" not in c and b"\0" not in c for c in chunks)


def _frame(atoms: Atoms, charge: float = 0) -> Frame:
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    for share in [*shares, *atoms.arrays.get("occupancy", [])]:
        if isinstance(share, int | float) and abs(share - 1) > 0.01:
            raise partly_occupied("a site", share)
    if charge:
        atoms.info["charge"] = charge
    return Frame(atoms)


def _lammps_data(path: Path) -> Frame:
    """ASE takes the nearest element to any mass, and without masses the type's number."""
    atoms = ase.io.read(path, format="lammps-data", do_not_split_by_at_sign=True)
    assert isinstance(atoms, Atoms)
    atoms.info["types"] = types = list(map(str, atoms.arrays["type"]))
    names = [element_of_mass(mass) for mass in atoms.arrays.get("masses", [0])]
    return Frame(atoms, [str(name) for name in names] if all(names) else types, are_types=True)


def _is_mixture(lines: Iterable[str]) -> bool:
    return any(re.match(r"(?i)[^!#;]*\bmixture\b", line) for line in lines)


def _pwx_charge(lines: Iterable[str]) -> float:
    """The valences less the electrons, from the head of pw.x's output."""
    head = "".join(itertools.takewhile(lambda line: "number of k points" not in line, lines))
    electrons = re.search(r"number of electrons\s*=\s*([\d.]+)", head)
    valences = dict(re.findall(r"(?m)^\s*(\S+)\s+(\d+\.\d\d)\s+[\d.]+\s+\w+\s*\(", head))
    atoms = dict(re.findall(r"(?m)^\s*(\d+)\s+(\S+)\s+tau\(", head)).values()
    if not electrons or not atoms or not set(atoms) <= valences.keys():
        return 0
    return round(sum(float(valences[name]) for name in atoms) - float(electrons[1]), 3)


def _outcar_charge(lines: Iterable[str]) -> float:
    """The valences less NELECT, which stands before the first frame."""
    counts = valences = None
    for line in lines:
        words, _, values = line.strip().partition("=")
        if words.strip() == "ions per type":
            counts = numbers(values)
        elif words.strip() == "ZVAL":
            valences = numbers(values)
        elif words.strip() == "NELECT" and counts is not None and valences is not None:
            return round(float(counts @ valences) - float(values.split()[0]), 3)
    return 0
