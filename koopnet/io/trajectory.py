"""Trajectories in any format that ASE reads."""

import io
import re
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats

from koopnet.core.charge import CHARGE_KEYS, SPIN_KEYS
from koopnet.core.errors import KoopnetError
from koopnet.core.files import reading
from koopnet.io.text import read_text, standard_exponents

# ASE unpickles some of these, and takes the others for the address of a database server.
_REFUSED = {"bundletrajectory", "mysql", "postgresql"}
_XYZ_KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}


def read_trajectory(path: Path) -> list[Atoms]:
    with reading(path, "trajectory"):
        path = path.absolute()
        name, compression = get_compression(path.name)
        try:
            is_xyz = name.lower().endswith((".xyz", ".extxyz"))
            kind = "extxyz" if is_xyz else filetype(str(path))
            is_text = not ioformats[kind].isbinary and ioformats[kind].acceptsfd
        except (UnknownFileTypeError, KeyError):
            raise KoopnetError("is empty, or ASE does not know its format") from None
        if kind in _REFUSED:
            raise KoopnetError(f"koopnet does not open the {kind} format. Convert it to extxyz.")
        source: str | io.StringIO = str(path)
        if is_text and compression in (None, "gz"):
            source = io.StringIO(_tidy_xyz(read_text(path)) if is_xyz else read_text(path))
        frames = ase.io.read(source, index=":", format=kind, do_not_split_by_at_sign=True)
        if not frames or not all(map(len, frames)):
            raise KoopnetError("holds no frames, or a frame with no atoms")
        for atoms in frames:  # under their own names, ASE takes some for a calculator's results
            atoms.info = {key.removeprefix("stated_"): value for key, value in atoms.info.items()}
        return list(frames)


def _tidy_xyz(text: str) -> str:
    """ASE silently stops at a blank line, and ignores a ``lattice`` key in other letter case."""
    lines, tidy = iter(enumerate(text.replace("\t", " ").split("\n"), start=1)), []
    for number, line in lines:
        if not line.strip():
            continue
        if not line.strip().isdigit():
            raise KoopnetError(f"line {number} should give the number of atoms in a frame")
        count, comments, sites = int(line), list[str](), list[str]()
        for _, row in lines:
            if not sites and (not comments or not _is_site(row)):
                comments.append(row)
            elif row.strip():
                sites.append(standard_exponents(row))
            if len(sites) == count and comments:
                break
        if len(sites) < count:
            raise KoopnetError(f"the frame at line {number} has {len(sites)} of its {count} atoms")
        tidy += [str(count), _tidy_comment(" ".join(comments)), *sites]
    return "\n".join(tidy) + "\n"


def _is_site(line: str) -> bool:
    return "=" not in line and len(re.findall(r"(?<!\S)[-+]?\.?\d\S*", line)) >= 3


def _tidy_comment(line: str) -> str:
    """Keep the keys that define the geometry, in the letter case that ASE expects."""
    kept = []
    for key, value in re.findall(
        r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\{[^}]*\}|\[.*?\]+(?=\s*\w+\s*=|\s*$)|\S+)""", line
    ):
        if key.lower() == "properties":
            value = re.sub(r":[srilSRIL]:|\bz\b", lambda match: match[0].upper(), value.lower())
        if key.lower() in _XYZ_KEYS:
            value = value if key.lower() == "properties" else standard_exponents(value.upper())
            kept.append(f"{_XYZ_KEYS[key.lower()]}={value}")
        elif key.lower() in (*CHARGE_KEYS, *SPIN_KEYS):
            kept.append(f"stated_{key.lower()}={value.rstrip(',;')}")
    return " ".join(kept)
