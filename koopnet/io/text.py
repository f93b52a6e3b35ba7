"""The one place where text files are decoded, and Fortran's numbers are parsed."""

import bz2
import gzip
import io
import json
import lzma
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.limits import MAX_TEXT_BYTES

_D_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d)")
# Fortran drops the E of a three-digit exponent. Any other sign after a digit starts a new number.
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})(?![\d.])")
_TOUCHING = re.compile(r"(?<=[\d.])(?=[+-][\d.])")
_CHUNK = 2**24
_LONGEST_LINE = 2**20
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked as by :func:`open_packed`."""
    chunks, size = [], 0
    with open_packed(path) as file:
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            size += len(chunk)
            if size > min(MAX_TEXT_BYTES, max(_CHUNK * 4, 500 * path.stat().st_size)):
                raise KoopnetError("too large for a text file: over 4 GiB, or packed over 500 to 1")
    return b"".join(chunks)


def decode(data: bytes) -> str:
    """Text with Unix line ends. A byte that is no Unicode can spoil a comment, but no number."""
    return _as_text(io.BytesIO(data)).read().replace("\xa0", " ").rstrip("\x1a")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def standard_exponents(text: str) -> str:
    """The text with ``1.0D-3`` and ``0.33004-101`` in the form that Python reads."""
    return _BARE_EXPONENT.sub(r"\1e\2", _D_EXPONENT.sub("e", text))


def numbers(text: str) -> np.ndarray:
    """All the numbers in ``text``, which may hold nothing else. They must be finite."""
    if not text or text.isspace():
        return np.empty(0)
    try:
        # Before 2.3, NumPy only warns at a word that it cannot read, and returns those before it.
        with warnings.catch_warnings(action="error"):
            values = np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        values = np.array(
            [_number(word) for word in _TOUCHING.sub(" ", standard_exponents(text)).split()]
        )
    if not np.isfinite(values).all():
        raise KoopnetError("holds values that are not finite")
    return values


def _number(word: str) -> float:
    try:
        return float(word.replace("\u2212", "-"))
    except ValueError:
        hint = ". Use a decimal point, and spaces between numbers" * ("," in word or ";" in word)
        raise KoopnetError(f"'{word[:30]}' is not a number{hint}") from None


def whole(values: np.ndarray) -> list[int]:
    if (values != values.round()).any():
        raise KoopnetError(f"expected whole numbers, and found {values.tolist()}")
    return [int(value) for value in values]


def open_packed(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if it is gzip, bzip2 or xz."""
    with path.open("rb") as raw:
        start = raw.read(6)
    opener: Any = next((o for mark, o in _PACKED.items() if start.startswith(mark)), open)
    return opener(path, "rb")


def stream_lines(path: Path) -> Iterator[str]:
    """The lines of :func:`read_text`, with their ends, without holding the file in memory."""
    with open_packed(path) as file:
        text = _as_text(file)
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise KoopnetError("damaged, or not text: a line is over a million characters long")
            if line := (line if line.isascii() else line.replace("\xa0", " ")).strip("\x1a"):
                yield line


def _as_text(file: IO[bytes]) -> IO[str]:
    encoding = json.detect_encoding(file.read(4))  # Unicode's forms, by their first bytes
    file.seek(0)
    return io.TextIOWrapper(file, encoding, errors="replace")
