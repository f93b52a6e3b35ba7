"""The standard path through a crystal's Brillouin zone, which follows from its space group."""

import re
import warnings
from typing import NamedTuple

import seekpath
import torch
from ase import Atoms
from torch import Tensor

from koopnet.engine.system.symmetry import call_spglib
from koopnet.numerics.grid import reciprocal

_LETTERS = {"GAMMA": "Γ", "DELTA": "Δ", "SIGMA": "Σ", "LAMBDA": "Λ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "_")


class Line(NamedTuple):
    """One segment of a path, and the points that are given on it.

    Attributes:
        start: (3,), in units of the reciprocal lattice vectors.
        end: The same.
        length: In the inverse of the cell's unit.
        steps: (points,), from 0 to 1. A joint belongs to the line before it.
        distances: (points,), from the start of the whole path.
        labels: Each point's name, or an empty text.
    """

    start: Tensor
    end: Tensor
    length: float
    steps: Tensor
    distances: Tensor
    labels: list[str]

    @property
    def points(self) -> Tensor:
        return torch.lerp(self.start, self.end, self.steps[:, None])


class BandPath(NamedTuple):
    """The standard path of Hinuma et al., Comput. Mater. Sci. 128, 140 (2017).

    Attributes:
        lattice: The Bravais lattice, as in ``cF`` or ``mC``.
        points: By name, each (3,) in units of the reciprocal lattice vectors.
        segments: The names of each line's two ends.
    """

    lattice: str
    points: dict[str, Tensor]
    segments: list[tuple[str, str]]

    @classmethod
    def of(cls, primitive: Atoms) -> "BandPath":
        # Where two kinds of zone meet, as for a = c, the path of either will do.
        with warnings.catch_warnings(action="ignore", category=seekpath.hpkot.EdgeCaseWarning):
            found = call_spglib(seekpath.get_path_orig_cell, primitive)
        # Rounding keeps the states real wherever −k is k.
        points = {
            _printed(name): torch.tensor(k, dtype=torch.float64).round(decimals=9) + 0.0
            for name, k in found["point_coords"].items()
        }
        segments = [(_printed(first), _printed(last)) for first, last in found["path"]]
        return cls(found["bravais_lattice"], points, segments)

    def lines(self, cell: Tensor, spacing: float) -> list[Line]:
        """The path's segments, with points that are about that far apart."""
        lines, origin, before = [], 0.0, None
        for first, last in self.segments:
            start, end = self.points[first], self.points[last]
            length = float(((end - start) @ reciprocal(cell)).norm())
            labels = [first, *[""] * int(length / spacing), last]
            steps = torch.linspace(0, 1, len(labels), dtype=torch.float64)[first == before :]
            distances = origin + length * steps
            lines.append(Line(start, end, length, steps, distances, labels[first == before :]))
            origin, before = origin + length, last
        return lines


def _printed(name: str) -> str:
    return re.sub("[A-Z]{2,}", lambda word: _LETTERS[word[0]], name).translate(_SUBSCRIPTS)
