"""Exact projection on the basis, as three one-dimensional contractions.

Each basis function is a sum of products of band-limited 1-D factors, and a centre is a phase on
those. Three things keep the products small. The factors have low numerical rank, so a grid is first
contracted to a small core. Narrow Gaussians see only a window of the grid around the centre. Wide
ones see only the total density's long waves, which a coarse grid holds.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.densities import needs_gradient
from koopnet.descriptors.power_spectrum.basis import GaussianBasis
from koopnet.descriptors.power_spectrum.factors import (
    RANK_TOLERANCE,
    Factors,
    OrthogonalFactors,
    SkewedFactors,
)
from koopnet.numerics.grid import crop_spectrum, is_orthogonal, reciprocal
from koopnet.numerics.products import matmul

_WINDOW_TOLERANCE = 2e-5


class Projector:
    """Overlaps with the primitive Gaussians, on the device and in the dtype of ``like``."""

    def __init__(
        self, basis: GaussianBasis, cell: Tensor, shape: Sequence[int], like: Tensor
    ) -> None:
        self.reciprocal = reciprocal(cell).to(like)
        kind = OrthogonalFactors if is_orthogonal(cell) else SkewedFactors
        factors = kind(basis, cell, shape, like)
        axes = list(zip(factors.weighted, shape, strict=True))

        windows = [[_window(w[: k + 1], n) for w, n in axes] for k in range(basis.n_max - 1)]
        # A skewed cell's factors have twice the rank, so a larger window still pays.
        least = 8 if kind is OrthogonalFactors else 4
        split = sum(least * math.prod(window) < math.prod(shape) for window in windows)
        narrow, wide = slice(split), slice(split, None)
        self.narrow = _Shells(factors, narrow, shape, like, windows[split - 1]) if split else None
        self.wide = _Shells(factors, wide, shape, like)
        self.coarse_shape = [_bandwidth(w[wide], n) for w, n in axes]
        self.coarse = _Shells(factors, wide, self.coarse_shape, like)

    def prepare(self, total: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = crop_spectrum(torch.fft.rfftn(total, norm="forward"), self.coarse_shape)
        return total, torch.fft.irfftn(spectrum, self.coarse_shape, norm="forward")

    def __call__(self, total: tuple[Tensor, ...], orbitals: Tensor, centers: Tensor) -> Tensor:
        """The overlaps (b, 2, n_max, (l_max + 1)²) of the orbitals and of the total density."""
        angles, count = centers @ self.reciprocal.T, len(orbitals)
        overlaps = torch.cat([self.wide([orbitals], angles), self.coarse([total[1][None]], angles)])
        if self.narrow:
            narrow = self.narrow([orbitals, total[0][None]], angles)
            overlaps = torch.cat([narrow, overlaps], dim=1)
        return overlaps.unflatten(0, (2, count)).transpose(0, 1)


def _bandwidth(weighted: Tensor, n: int) -> int:
    """The smallest grid that holds these factors."""
    needed = weighted.abs().amax((0, 1)) > RANK_TOLERANCE / 2
    return min(n, 2 * int(needed.nonzero().max()) + 3)


def _window(weighted: Tensor, n: int) -> int:
    """How many points around a centre these factors reach. Half a step off is the worst case."""
    shift = torch.exp(-1j * math.pi / n * torch.arange(n // 2 + 1).double())
    values = torch.fft.irfft(weighted * shift, n, norm="ortho")
    tails = values[..., : n // 2 + 1].square().flip(-1).cumsum(-1).sqrt().amax((0, 1))
    return min(n, 2 * int((tails > _WINDOW_TOLERANCE).sum()))


class _Shells:
    """Contracts grids with some of the radial shells, within a window if given one."""

    def __init__(
        self,
        factors: Factors,
        shells: slice,
        shape: Sequence[int],
        like: Tensor,
        window: Sequence[int] = (),
    ) -> None:
        self.factors, self.shells, self.shape = factors, shells, shape
        self.mixing, self.spectra = [], []
        for *both, n in zip(factors.spectra, factors.weighted, shape, strict=True):
            plain, weighted = (
                torch.view_as_real(x[shells, :, : n // 2 + 1]).flatten(2) for x in both
            )
            _, values, vectors = torch.linalg.svd(weighted.flatten(0, 1), full_matrices=False)
            vectors = vectors[values > RANK_TOLERANCE]
            self.mixing.append((plain @ vectors.T).to(like))
            self.spectra.append(torch.view_as_complex(vectors.to(like).unflatten(1, (-1, 2))))
        self.frequencies = [torch.arange(n // 2 + 1).to(like) for n in shape]
        self.offsets = [(torch.arange(w) + 1 - w // 2).to(like.device) for w in window]

    def __call__(self, stacks: Sequence[Tensor], angles: Tensor) -> Tensor:
        """The overlaps (stacks × b, shells, (l_max + 1)²).

        The centres lie at ``angles`` (b, 3), which are 2π times their fractions.

        Each stack is (b, n1, n2, n3), or (1, n1, n2, n3) for a grid that all centres share.
        """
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
            rows = i[:, :, None] * self.shape[1] + j[:, None]
            stacks = [_windows(grids, rows, k) for grids in stacks]

        cores = torch.cat([_contract(grids, x, y, z) for grids in stacks])
        cores = cores.permute(1, 2, 3, 0).contiguous()  # the batch last, where products are widest
        return self.factors.overlaps(cores, self.mixing, self.shells).permute(2, 0, 1)


def _windows(grids: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The windows (b, w1, w2, w3).

    The indices are those of lines along z (b, w1, w2), and those within them (b, w3).
    """
    starts = torch.arange(len(grids), device=rows.device) * math.prod(grids.shape[1:3])
    lines = grids.flatten(0, 2).index_select(0, (rows + starts[:, None, None]).flatten())
    return lines.view(*rows.shape, -1).gather(3, columns[:, None, None].expand(*rows.shape, -1))


def _contract(grids: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """The cores (b, r1, r2, r3), from factors (b, r, n) along each axis."""
    product = torch.matmul if needs_gradient(grids) or needs_gradient(x) else matmul
    planes = product(x, grids.flatten(2).squeeze(0)).unflatten(2, grids.shape[2:])
    return (product(y[:, None], planes).flatten(1, 2) @ z.mT).unflatten(1, (x.shape[1], y.shape[1]))
