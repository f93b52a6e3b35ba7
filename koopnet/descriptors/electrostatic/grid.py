"""The coarse grid on which smoothed fields are computed."""

from torch import Tensor

from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.units import BOHR

_COARSE_STEP = 0.55  # bohr; enough for a field smoothed over 0.7 bohr
_FAST_SIZES = sorted(
    2**a * 3**b * 5**c * 7**d
    for a in range(10)
    for b in range(5)
    for c in range(3)
    for d in range(2)
)


def fast_size(least: float) -> int:
    return next(size for size in _FAST_SIZES if size >= least - 1e-6)


def coarse_grid(cell: Tensor, like: Tensor) -> FourierGrid:
    """The grid for a ``cell`` in Å. It is never finer than that of the density ``like``."""
    needed = (cell.norm(dim=1) / BOHR / _COARSE_STEP).tolist()
    shape = [min(n, fast_size(size)) for size, n in zip(needed, like.shape, strict=True)]
    return FourierGrid(cell / BOHR, shape, like)
