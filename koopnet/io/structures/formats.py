"""Which kind of structure file a file is."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from koopnet.io.md.frame import Frames
from koopnet.io.structures import abinit, aims, cif, documents, espresso, poscar, pw_xml
from koopnet.io.text import stream_lines

Splitter = Callable[[Path], Frames]


def _of_lines(split: Callable[[Iterable[str]], Frames]) -> Splitter:
    return lambda path: split(stream_lines(path))


_X = r"[ \t]+[-+]?[\d.][^\s]*"  # a number
_VECTOR = rf"\s*[-+]?[\d.]\S*{_X}{_X}.*\n"
# Each with a pattern for its content, and one for its name.
_FORMATS: list[tuple[Splitter, str, str]] = [
    (pw_xml.split, r"<qes:espresso\b", r"data-file-schema\.xml$"),
    (_of_lines(cif.split), r"^\s*_(cell[._]length_a|atom_site[._]\w+)\s", r"\.m{0,2}cif$"),
    (_of_lines(espresso.split), r"^[ \t]*([&$]system|atomic_positions)\b", r"\.pwi$"),
    (documents.split_json, r'\A\s*[\[{](?s:.*)"(atomic_positions|sites)"\s*:', r"\.json$"),
    (documents.split_yaml, r"^(unit_cell|primitive_cell|lattice):\s*$", r"\.ya?ml$"),
    (_of_lines(abinit.split), r"^[^#!\n]*\bznucl\b", r"\.abi$"),
    (aims.split, rf"^[ \t]*atom(_frac)?({_X}){{3}}[ \t]+[a-z]", r"geometry\.in"),
    (
        poscar.split,
        rf"\A.*\n\s*[-+]?[\d.].*\n({_VECTOR}){{3}}(.*\n){{1,3}}\s*(dir|car|sel)",
        r"poscar|contcar|\.vasp$",
    ),
]
# Outputs repeat their input, and ASE's own JSON is ASE's to read.
_NOT_OURS = (
    r'Invoking FHI-aims|^\.Version .* of ABINIT|^\s*Program PWSCF|"(nextid|__ndarray__|ids)"\s*:'
)


def structure_splitter(path: Path, name: str, start: str) -> Callable[[], Frames] | None:
    """The reader for a file of that ``name``, without any .gz, whose text begins with ``start``."""
    if re.search(_NOT_OURS, start, re.M):
        return None
    by_content = (split for split, text, _ in _FORMATS if re.search(text, start, re.I | re.M))
    by_name = (split for split, _, pattern in _FORMATS if re.search(pattern, name, re.I))
    split = next(by_content, None) or next(by_name, None)
    return partial(split, path) if split else None
