"""Wannier functions beyond their supercell, each taken to be zero far from its centre."""

import math
from functools import cached_property

import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.system.system import System
from koopnet.numerics.grid import centers_of
from koopnet.numerics.nearest_images import NearestImages
from koopnet.numerics.products import matmul, nearest_unitary
from koopnet.numerics.supercell import Supercell

_AT_ONCE = 2**21  # grid values


class WannierFunctions:
    """The functions of a ``cell`` in bohr, from their ``values`` (n, n1, n2, n3) in a ``mesh``.

    Attributes:
        centers: (n, 3), in units of the cell's vectors.
    """

    def __init__(self, cell: Tensor, mesh: Supercell, values: Tensor) -> None:
        self.cell, self.mesh, self.values = cell, mesh, values
        self._shape = [size // n for size, n in zip(values.shape[1:], mesh.repeats, strict=True)]
        lattice = mesh.matrix.float()
        self.centers = torch.stack([centers_of(w.abs().square(), lattice) for w in values]).double()

    @classmethod
    def of(cls, system: System, rows: Tensor) -> "WannierFunctions":
        """The engine's functions, from ``rows`` (n, points of the supercell)."""
        return cls(system.cell, system.supercell, rows.view(-1, *system.whole.shape))

    @cached_property
    def images(self) -> NearestImages:
        return NearestImages(self.mesh, self.cell, self.centers)

    def bloch_sums(self, waves: PlaneWaves) -> Tensor:
        """The Bloch sums at the k-point of the ``waves``, as rows (n, waves)."""
        sizes = list(zip(self.mesh.repeats, self._shape, strict=True))
        factors = [
            torch.exp(-2j * math.pi * k * x).to(torch.cfloat).unflatten(1, size)
            for k, x, size in zip(waves.k, self._places, sizes, strict=True)
        ]
        rows, at_once = [], max(1, _AT_ONCE // self.values[0].numel())
        for values, x, y, z in zip(
            *(t.split(at_once) for t in (self.values, *factors)), strict=True
        ):
            # The largest of the three sums is of real numbers, if the functions are real.
            planes = values.unflatten(1, sizes[0]).flatten(3).transpose(1, 2)
            parts = matmul(
                torch.view_as_real(x).permute(0, 2, 3, 1).contiguous().to(planes), planes
            )
            values = (parts[:, :, 0] + 1j * parts[:, :, 1]).unflatten(2, (*sizes[1], -1))
            values = (values * y[:, None, ..., None]).sum(2).unflatten(3, sizes[2])
            rows.append(waves.from_grid((values * z[:, None, None]).sum(3), self._shape))
        return torch.cat(rows)

    def spectrum(self, index: int, finer: Supercell) -> Tensor:
        """One function's Fourier transform on the grid of a ``finer`` mesh's supercell.

        The function fades out at the faces of its own supercell, so that this is smooth in k.
        """
        values = self.values[index]
        for axis, (places, size) in enumerate(zip(self._places, self._shape, strict=True)):
            x, points = places[index], finer.repeats[axis] * size
            taper = torch.cos(math.pi * (x - self.centers[index, axis]) / self.mesh.repeats[axis])
            wider = values.new_zeros(points, *values.shape[1:])
            tapered = values * taper.square().to(values)[:, None, None]
            values = wider.index_add_(0, (x * size).round().long() % points, tapered).movedim(0, 2)
        return torch.fft.fftn(values / math.prod(self._shape) ** 0.5)

    @cached_property
    def _places(self) -> list[Tensor]:
        """Along each axis, the image of every point that is nearest to each function's centre."""
        axes = zip(self.mesh.repeats, self._shape, strict=True)
        places = []
        for (count, size), center in zip(axes, self.centers.T, strict=True):
            start = center[:, None] - count / 2
            places.append((torch.arange(count * size) / size - start) % count + start)
        return places


def frame_holding(overlaps: Tensor, whole: int, weights: Tensor | None = None) -> Tensor:
    """The orthonormal combinations (..., states, n) of some states that are most like n functions.

    Args:
        overlaps: (..., states, n), ⟨state|function⟩.
        whole: How many of the first states they must span, which is at most n.
        weights: (states,), how welcome each of the other states is.
    """
    first, rest = overlaps.tensor_split([whole], dim=-2)
    unused = torch.linalg.svd(first).Vh[..., whole:, :].mH
    span = torch.linalg.qr((rest if weights is None else weights[whole:, None] * rest) @ unused).Q
    turn = nearest_unitary(torch.cat([first, span.mH @ rest], dim=-2))
    return torch.cat([turn[..., :whole, :], span @ turn[..., whole:, :]], dim=-2)
