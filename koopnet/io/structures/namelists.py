"""Fortran namelists, through f90nml."""

import contextlib
import io
import re
import warnings
from typing import Any

import f90nml

from koopnet.io.text import standard_exponents
from koopnet.runtime.errors import KoopnetError

_START = r"(?im)^[ \t]*[&$]{}\b"
_TOKEN = re.compile(r"""(?i)'[^'\n]*'|"[^"\n]*"|[!#][^\n]*|/|[&$]\w*""")
_HUGE = re.compile(r"\d{4,}\s*\*|\([^()=]*\d{4,}")  # f90nml would fill arrays of that size


def namelist(text: str, name: str) -> dict[str, Any]:
    """A namelist's numbers and flags by lower-case name, with an array's as ``name(1)``."""
    if not (start := re.search(_START.format(name), text)):
        raise KoopnetError(f"it has no &{name.upper()} namelist")
    body, position = [], start.end()
    for token in _TOKEN.finditer(text, position):
        body.append(text[position : token.start()])
        position = token.end()
        if token[0].lower() in ("/", "&end", "$end", "$"):
            return _parsed(name, "".join(body))
        if token[0][0] in "&$":
            break
        body.append("''" * (token[0][0] in "'\""))
    raise KoopnetError(f"its &{name.upper()} namelist does not end with a /")


def _parsed(name: str, body: str) -> dict[str, Any]:
    # Arrays of several dimensions say nothing about the structure.
    body = re.sub(r"\w+\s*\([^()=]*,[^()=]*\)\s*=", "unused =", body.replace(";", ","))
    # Compilers let a list run on from one element, as in celldm(1) = 10, 0, 1.6.
    body = re.sub(r"\s*\(\s*(\d+)\s*\)\s*=", r"(\1:) =", standard_exponents(body))
    try:
        if _HUGE.search(body):
            raise ValueError
        with warnings.catch_warnings(action="error"), contextlib.redirect_stdout(io.StringIO()):
            group = f90nml.reads(f"&{name} {body}\n/")[name]
    except Exception:  # it has no exception of its own
        raise KoopnetError(f"its &{name.upper()} namelist is not valid Fortran") from None
    entries: dict[str, Any] = {}
    for key, value in group.items():
        # Without an index, a name may be a number's or a whole array's.
        items, first = (
            value if isinstance(value, list) else [value],
            group.start_index.get(key, [1])[0],
        )
        entries |= {f"{key}({index})": item for index, item in enumerate(items, first or 1)}
        if (given := [item for item in items if item is not None]) and key not in group.start_index:
            entries[key] = given[0] if len(given) == 1 else given
    return {key: value for key, value in entries.items() if value is not None}
