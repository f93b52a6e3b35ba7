"""VASP's XDATCAR, whose header stands once or, if the cell changes, before every frame."""

import re
from collections.abc import Iterable
from functools import partial

from koopnet.io.md.frame import Frame, Frames, check_whole, cut_short, filled, take, vectors
from koopnet.io.structures.poscar import Header
from koopnet.io.structures.values import words
from koopnet.runtime.errors import KoopnetError

_MARK = re.compile(r"(?i)\s*(direct|cartesian)")


def split(lines: Iterable[str]) -> Frames:
    rows, header, pending = filled(lines), None, list[str]()
    for line in rows:
        if not _MARK.match(line) or (len(pending) < 5 and "config" not in line.lower()):
            pending.append(line)
            if len(pending) > 8:
                raise KoopnetError("not an XDATCAR: no 'Direct configuration' follows the header")
            continue
        if pending or header is None:
            # The title may be blank, so the header is counted from its end.
            named = len(pending) > 1 and pending[-2].split()[0][0].isalpha()
            header, pending = Header.of(words(pending[-5 - named :])), []
        yield partial(_parse, header, line, take(rows, sum(header.counts)))
    if pending:
        yield cut_short


def _parse(header: Header, mark: str, rows: list[str]) -> Frame:
    check_whole(rows, sum(header.counts))
    return header.frame(mark, vectors(rows))
