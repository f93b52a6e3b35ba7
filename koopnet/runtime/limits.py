"""Sizes beyond which input is refused before anything is allocated. All are far above real use."""

import math
from collections.abc import Sequence

from koopnet.runtime.errors import KoopnetError

MAX_GRID_POINTS = 512**3
MAX_ORBITALS = 20_000
MAX_N = 32
MAX_L = 16
MAX_TEXT_BYTES = 4 * 1024**3


def check_grid(shape: Sequence[int]) -> None:
    size = "×".join(map(str, shape))
    if len(shape) != 3 or min(shape) < 1:
        raise KoopnetError(f"{size} is not the shape of a three-dimensional grid")
    if math.prod(shape) > MAX_GRID_POINTS:
        raise KoopnetError(f"a {size} grid is beyond the limit of 512³ points")


def check_orbital_count(count: int) -> None:
    if not 1 <= count <= MAX_ORBITALS:
        raise KoopnetError(f"{count} orbitals: the limits are 1 and {MAX_ORBITALS:,} a snapshot")
