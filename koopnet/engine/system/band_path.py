"""The standard path through a crystal's Brillouin zone, which follows from its space group."""

import re
import warnings
from typing import NamedTuple

import seekpath
import torch
from ase import Atoms
from torch import Tensor

from koopnet.engine.system.symmetry import call_spglib

_LETTERS = {"GAMMA": "Γ", "DELTA": "Δ", "SIGMA": "Σ", "LAMBDA": "Λ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "_")


class BandPath(NamedTuple):
    """That of Hinuma et al., Comput. Mater. Sci. 128, 140 (2017).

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


def _printed(name: str) -> str:
    return re.sub("[A-Z]{2,}", lambda word: _LETTERS[word[0]], name).translate(_SUBSCRIPTS)
