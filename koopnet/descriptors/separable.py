"""Exact projection on an orthogonal cell, as three one-dimensional contractions.

Each basis function is a sum of products of band-limited 1-D factors, and a centre is a phase on
those. Three things keep the products small. The factors have low numerical rank, so a grid is first
contracted to a small core. Narrow Gaussians see only a window of the grid around the centre. Wide
ones see only the total density's long waves, which a coarse grid holds.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.grid import crop_spectrum, reciprocal
from koopnet.descriptors.base import Batch
from koopnet.descriptors.basis import GaussianBasis
from koopnet.descriptors.harmonics import polynomials, rotation

# What may be dropped of a factor, relative to its norm after orthonormalization. Densities overlap
# so little with what is dropped that the coefficients stay good to a few 1e-7.
_RANK_TOLERANCE = 4e-6
_WINDOW_TOLERANCE = 2e-5


class SeparableProjector:
    """Overlaps with the primitive Gaussians, on the device and in the dtype of ``like``."""

    def __init__(
        self, basis: GaussianBasis, cell: Tensor, shape: Sequence[int], like: Tensor
    ) -> None:
        lengths = cell.norm(dim=1)
        self.reciprocal = reciprocal(cell).to(like)
        tables = [
            _harmonic_table(l, cell / lengths[:, None]).to(like) for l in range(basis.l_max + 1)
        ]
        axes = [_Axis(basis, float(length), n) for length, n in zip(lengths, shape, strict=True)]

        windows = [[axis.window(slice(k + 1)) for axis in axes] for k in range(basis.n_max - 1)]
        split = sum(8 * math.prod(window) < math.prod(shape) for window in windows)
        self.narrow = _Shells(axes, slice(split), tables, windows[split - 1]) if split else None
        self.wide = _Shells(axes, slice(split, None), tables)
        self.coarse_shape = [axis.bandwidth(slice(split, None)) for axis in axes]
        coarse = [
            _Axis(basis, float(a), n) for a, n in zip(lengths, self.coarse_shape, strict=True)
        ]
        self.coarse = _Shells(coarse, slice(split, None), tables)

    def prepare(self, total: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = crop_spectrum(torch.fft.rfftn(total, norm="forward"), self.coarse_shape)
        return total, torch.fft.irfftn(spectrum, self.coarse_shape, norm="forward")

    def __call__(self, batch: Batch, total: tuple[Tensor, ...], centers: Tensor) -> Tensor:
        """(b, 2, n_max, (l_max + 1)²), for the orbitals and for the total density around them."""
        orbitals = batch.densities
        angles, count = centers @ self.reciprocal.T, len(orbitals)
        overlaps = torch.cat([self.wide(orbitals, angles), self.coarse([total[1]] * count, angles)])
        if self.narrow:
            narrow = self.narrow([*orbitals, *[total[0]] * count], angles.repeat(2, 1))
            overlaps = torch.cat([narrow, overlaps], dim=1)
        return overlaps.unflatten(0, (2, count)).transpose(0, 1)


class _Axis:
    """The Fourier components, (n_max, (l, power), n // 2 + 1), of one axis's 1-D factors."""

    def __init__(self, basis: GaussianBasis, length: float, n: int) -> None:
        self.n = n
        l, power = torch.tril_indices(basis.l_max + 1, basis.l_max + 1)
        g = torch.arange(n // 2 + 1, dtype=torch.float64) * (2 * math.pi / length)
        gamma = basis.exponents()[l].T[..., None]
        gaussian = (math.pi / gamma).sqrt() * torch.exp((-(g**2) / (4 * gamma)).clamp(min=-200))
        phase = torch.tensor([1, -1j, -1, 1j])[power % 4, None]
        self.factors = phase * (g / (2 * gamma)) ** power[:, None] * gaussian
        norms = self.factors.abs().norm(dim=-1).clamp(min=1e-100)
        self.weighted = self.factors * (basis.amplification()[l].T / norms)[..., None]

    def low_rank(self, shells: slice) -> tuple[Tensor, Tensor]:
        """The factors as real mixing (shells, (l, power), r) @ spectra (r, n // 2 + 1, 2)."""
        rows = torch.view_as_real(self.weighted[shells]).flatten(0, 1).flatten(1)
        _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
        vectors = vectors[values > _RANK_TOLERANCE]
        mixing = torch.view_as_real(self.factors[shells]).flatten(2) @ vectors.T
        return mixing, vectors.unflatten(1, (-1, 2))

    def bandwidth(self, shells: slice) -> int:
        """The smallest grid that holds these shells."""
        needed = self.weighted[shells].abs().amax((0, 1)) > _RANK_TOLERANCE / 2
        return min(self.n, 2 * int(needed.nonzero().max()) + 3)

    def window(self, shells: slice) -> int:
        """How many points around a centre these shells reach. Half a step off is the worst case."""
        shift = torch.exp(-1j * math.pi / self.n * torch.arange(self.n // 2 + 1).double())
        values = torch.fft.irfft(self.weighted[shells] * shift, self.n, norm="ortho")
        tails = values[..., : self.n // 2 + 1].square().flip(-1).cumsum(-1).sqrt().amax((0, 1))
        return min(self.n, 2 * int((tails > _WINDOW_TOLERANCE).sum()))


class _Shells:
    """Contracts grids with some of the radial shells, within a window if given one."""

    def __init__(
        self, axes: list[_Axis], shells: slice, tables: list[Tensor], window: Sequence[int] = ()
    ) -> None:
        like, self.tables = tables[0], tables
        self.shape = [axis.n for axis in axes]
        mixing, spectra = zip(*(axis.low_rank(shells) for axis in axes), strict=True)
        self.mixing = [m.to(like).split(list(range(1, len(tables) + 1)), dim=1) for m in mixing]
        self.spectra = [torch.view_as_complex(s.to(like).contiguous()) for s in spectra]
        self.frequencies = [torch.arange(n // 2 + 1).to(like) for n in self.shape]
        self.offsets = [(torch.arange(w) + 1 - w // 2).to(like.device) for w in window]

    def __call__(self, grids: Sequence[Tensor], angles: Tensor) -> Tensor:
        """(b, shells, (l_max + 1)²), for centres at ``angles`` (b, 3) = 2π × their fractions."""
        x, y, z = (
            torch.fft.irfft(spectra * torch.exp(-1j * angle[:, None, None] * m), n)
            for spectra, angle, m, n in zip(
                self.spectra, angles.T, self.frequencies, self.shape, strict=True
            )
        )
        if self.offsets:
            i, j, k = (
                ((angle[:, None] * (n / (2 * math.pi))).floor().long() + offsets) % n
                for angle, n, offsets in zip(angles.T, self.shape, self.offsets, strict=True)
            )
            x, y, z = (f.take_along_dim(at[:, None], 2) for f, at in ((x, i), (y, j), (z, k)))
            rows = (i[:, :, None] * self.shape[1] + j[:, None]).flatten(1)
            grids = [
                g.flatten(0, 1).index_select(0, r).gather(1, c.expand(len(r), -1))
                for g, r, c in zip(grids, rows, k, strict=True)
            ]

        cores = torch.stack([_contract(*operands) for operands in zip(grids, x, y, z, strict=True)])
        cores = cores.permute(1, 2, 3, 0).flatten(1)  # the batch last, where products are widest
        overlaps = []
        for table, mx, my, mz in zip(self.tables, *self.mixing, strict=True):
            planes = (mx @ cores).unflatten(2, (my.shape[2], -1))
            lines = (my[:, None] @ planes).view(len(mx), -1, mz.shape[2], len(grids))
            overlaps.append(table.T @ (mz[:, None] @ lines).flatten(1, 2))
        return torch.cat(overlaps, dim=1).permute(2, 0, 1)


def _contract(grid: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """The core (r1, r2, r3). Along y first, since those products fit in the processor's cache."""
    planes = y.expand(x.shape[1], -1, -1).bmm(grid.view(x.shape[1], y.shape[1], -1))
    return (x @ planes.flatten(1)).view(len(x), len(y), -1) @ z.T


def _harmonic_table(l: int, axes: Tensor) -> Tensor:
    """((l + 1)³, 2l + 1): from moments along the cell's axes to harmonics in Cartesian ones."""
    a, b, c = torch.meshgrid(*[torch.arange(l + 1)] * 3, indexing="ij")
    table = polynomials(l)[..., None] * (a + b + c == l)
    return (rotation(l, axes) @ table.flatten(1)).T
