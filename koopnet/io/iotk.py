"""Quantum ESPRESSO's iotk files: binary or XML densities, and XML matrices."""

import itertools
import math
import os
import re
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import torch
from defusedxml import DefusedXmlException, ElementTree
from torch import Tensor

from koopnet.io.text import numbers, read_text
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.limits import check_grid
from koopnet.storage.files import reading

_INFO = re.compile(rb'<INFO\s+nr1="\s*(\d+)"\s+nr2="\s*(\d+)"\s+nr3="\s*(\d+)"')
_PLANE = re.compile(rb"<z\.(\d+)\s")
_MARKER = struct.Struct("<i")
_PARTS = 1024  # that the system fills in one call


def read_xml(path: Path) -> Element:
    """Call it under :func:`koopnet.storage.files.reading`."""
    try:
        root: Element = ElementTree.fromstring(read_text(path).lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise KoopnetError("declares XML entities or a DTD, which koopnet never expands") from None
    return root


def read_matrix(path: Path) -> Tensor:
    """A square complex matrix, row by row as the file lists it."""
    with reading(path, "Hamiltonian file"):
        root = read_xml(path)
        values = torch.from_numpy(numbers((root.text or "").replace(",", " ")))
        if root.attrib["type"] == "complex":
            values = torch.view_as_complex(values.view(-1, 2))
        size = math.isqrt(int(root.attrib["size"]))
        if len(values) != size**2:
            raise KoopnetError(f"holds {len(values)} values, not {size}×{size}")
        return values.view(size, size)


def read_density(path: Path, scale: float = 1.0) -> Tensor:
    """The density (n1, n2, n3), times ``scale``.

    The memory keeps the file's order, with x fastest.
    """
    with reading(path, "kcp.x density"):
        with path.open("rb", buffering=0) as file:
            planes = _binary_planes(file) if file.read(4) == _MARKER.pack(4) else _xml_planes(path)
        with np.errstate(all="ignore"):  # the snapshot reports values that are not finite
            planes *= scale
        return torch.from_numpy(planes).permute(2, 1, 0)


class _Layout(NamedTuple):
    """A checked binary file's ``shape``, and the bytes before, between and after its planes."""

    shape: list[int]
    framing: list[bytes]

    @classmethod
    def of(cls, content: bytes) -> "_Layout":
        starts, shape = _find_planes(memoryview(content))
        ends = [0, *(start + 8 * shape[0] * shape[1] for start in starts)]
        return cls(shape, [content[a:b] for a, b in zip(ends, [*starts, None], strict=True)])

    def read(self, file: BinaryIO) -> np.ndarray | None:
        """The planes, straight from the file, unless it is framed in another way."""
        planes, framing = np.empty(self.shape[::-1]), [bytearray(len(f)) for f in self.framing]
        parts = [framing[0], *itertools.chain(*zip(planes, framing[1:], strict=True))]
        file.seek(0)
        for start in range(0, len(parts), _PARTS):
            os.readv(file.fileno(), parts[start : start + _PARTS])
        return planes if framing == self.framing else None


_layouts: dict[int, _Layout] = {}  # by the file's size, since a run's files all have one


def _binary_planes(file: BinaryIO) -> np.ndarray:
    size = os.fstat(file.fileno()).st_size
    if size not in _layouts or (planes := _layouts[size].read(file)) is None:
        file.seek(0)
        _layouts[size] = _Layout.of(file.read())
        if (planes := _layouts[size].read(file)) is None:
            raise KoopnetError("changed while it was being read")
    return planes


def _find_planes(content: memoryview) -> tuple[list[int], list[int]]:
    """Walk the Fortran records. Returns where each plane's values start, and the grid's shape."""
    starts: list[int] = []
    shape: list[int] = []
    expected, tag, end, size, marker = False, content[:0], 0, len(content), _MARKER.unpack_from
    while end < size:
        (length,) = marker(content, end) if end + 4 <= size else (0,)
        start, end = end + 4, end + length + 8
        if length < 4 or end > size:
            raise KoopnetError("truncated or damaged: a record runs past the end of the file")
        if expected:
            if not shape or len(starts) == shape[2] or length != 4 + 8 * shape[0] * shape[1]:
                raise KoopnetError(f"damaged: plane {len(starts) + 1} does not fit the grid")
            starts.append(start + 4)
            expected = False
        elif length > 4:
            if plane := _PLANE.search(tag := content[start : end - 4]):
                expected = True
                if int(plane[1]) != len(starts) + 1:
                    raise KoopnetError(f"damaged: plane {len(starts) + 1} is missing")
            elif not shape and (info := _INFO.search(tag)):
                _check_shape(shape := [int(n) for n in info.groups()], size // 8)
        if marker(content, end - 4)[0] != length:
            raise KoopnetError("damaged: a record's two length markers differ")
    if not shape or len(starts) < shape[2] or b"</" not in bytes(tag):
        raise KoopnetError(f"truncated: it ends after {len(starts)} planes")
    return starts, shape


def _xml_planes(path: Path) -> np.ndarray:
    root = read_xml(path)
    if (info := root.find(".//INFO")) is None:
        raise KoopnetError("has no INFO element to give the size of its grid")
    texts = {e.tag: e.text or "" for e in root.iter() if e.tag.startswith("z.")}
    shape = [int(info.attrib[f"nr{i}"]) for i in (1, 2, 3)]
    _check_shape(shape, sum(map(len, texts.values())))
    planes = np.empty(shape[::-1])
    for index, plane in enumerate(planes, start=1):
        values = numbers(texts.get(f"z.{index}", ""))
        if values.size != plane.size:
            raise KoopnetError(f"plane {index} holds {values.size} values, not {plane.size}")
        plane[:] = values.reshape(plane.shape)
    return planes


def _check_shape(shape: list[int], room: int) -> None:
    check_grid(shape)
    if math.prod(shape) > room:
        raise KoopnetError(f"truncated: too short for its {'×'.join(map(str, shape))} grid")
