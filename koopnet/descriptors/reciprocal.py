"""Exact projection on any cell: one real FFT a grid, and a product with a basis built once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.grid import frequencies, reciprocal
from koopnet.descriptors.base import Batch
from koopnet.descriptors.basis import GaussianBasis
from koopnet.descriptors.harmonics import solid_harmonics

_TAIL = 1e-7  # a Gaussian's transform is cut where it has fallen to this, after orthonormalization
_CHUNK = 2**12  # wavevectors at a time, so that the products work from the processor's cache


class ReciprocalProjector:
    """Overlaps with the primitive Gaussians, on the device and in the dtype of ``like``.

    Even l needs only the real part of ρ(G) exp(iG·R), and odd l the imaginary part. Wavevectors are
    grouped by length, and each group meets only the Gaussians that reach that far.
    """

    def __init__(
        self, basis: GaussianBasis, cell: Tensor, shape: Sequence[int], like: Tensor
    ) -> None:
        indices, vectors, weights = _half_space(cell, shape)
        g2, gammas, reach = vectors.square().sum(1), basis.exponents(), _reach(basis)
        # A stable sort into few groups keeps memory access in order.
        limits = reach.flatten().sort().values
        group = torch.bucketize(g2, limits)
        order = group.argsort(stable=True)[: int((group < len(limits)).sum())]

        # For each parity the (l, n), farthest first, so that a chunk's rows are the first few.
        ranked = [divmod(k, basis.n_max) for k in reach.flatten().argsort(descending=True).tolist()]
        shells = [[(l, n) for l, n in ranked if l % 2 == parity] for parity in (0, 1)]
        slots = [
            [n * len(gammas) ** 2 + l * l + m for l, n in s for m in range(2 * l + 1)]
            for s in shells
        ]
        self.sizes, self.n_max = [len(slot) for slot in slots], basis.n_max
        self.unsort = torch.tensor(slots[0] + slots[1]).argsort().to(like.device)

        self.chunks = []
        for chunk in order.split(_CHUNK):
            active = (reach >= g2[chunk].min()).tolist()
            tables = [
                _transforms(
                    [(l, float(gammas[l, n])) for l, n in s if active[l][n]], vectors[chunk]
                )
                for s in shells
            ]
            tables = [(table * weights[chunk]).to(like) for table in tables]
            self.chunks.append(
                (indices[chunk].to(like.device), vectors[chunk].T.to(like).contiguous(), tables)
            )

    def prepare(self, total: Tensor) -> tuple[Tensor, ...]:
        spectrum = torch.fft.rfftn(total, norm="forward").flatten()
        return tuple(
            torch.view_as_real(spectrum[indices]).T.contiguous() for indices, *_ in self.chunks
        )

    def __call__(self, batch: Batch, total: tuple[Tensor, ...], centers: Tensor) -> Tensor:
        """(b, 2, n_max, (l_max + 1)²), for the orbitals and for the total density around them."""
        spectra = [spectrum.flatten() for spectrum in batch.spectra]
        sums = [centers.new_zeros(2, len(centers), size) for size in self.sizes]
        for (indices, vectors, (even, odd)), shared in zip(self.chunks, total, strict=True):
            angles = centers @ vectors
            cos, sin = angles.cos(), angles.sin()
            own = torch.stack([spectrum.index_select(0, indices) for spectrum in spectra])
            parts = [(own.real.contiguous(), own.imag.contiguous()), shared.unbind()]
            for k, (real, imag) in enumerate(parts):
                sums[0][k, :, : len(even)] += (real * cos).addcmul_(imag, sin, value=-1) @ even.T
                sums[1][k, :, : len(odd)] += (real * sin).addcmul_(imag, cos) @ odd.T
        overlaps = torch.cat(sums, dim=2).index_select(2, self.unsort)
        return overlaps.unflatten(2, (self.n_max, -1)).transpose(0, 1)


def _reach(basis: GaussianBasis) -> Tensor:
    """The G², (l_max + 1, n_max), beyond which a Gaussian's transform is negligible."""
    depth = (basis.amplification() / _TAIL).log()
    half_l = torch.arange(basis.l_max + 1, dtype=torch.float64)[:, None] / 2
    t = depth  # G²/4γ. The transform is t^(l/2) exp(−t), which peaks at t = l/2.
    for _ in range(5):
        t = depth + half_l + half_l * t.log() - torch.xlogy(half_l, half_l)
    return 4 * basis.exponents() * t


def _half_space(cell: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Indices into a flattened ``rfftn``, with their wavevectors and weights in the full sum."""
    axes = []
    for axis, (m, n) in enumerate(zip(frequencies(shape, cell), shape, strict=True)):
        index, weight = torch.arange(len(m)), torch.where(2 * m.abs() == n, 0.5, 1.0)
        if axis == 2:
            weight = weight * torch.where(m > 0, 2, 1)
        elif n % 2 == 0:  # the highest frequency stands for both of its signs
            both = torch.cat([index, index[n // 2, None]])
            index, m, weight = both, torch.cat([m, -m[n // 2, None]]), weight[both]
        axes.append((index, m, weight))
    indices, integers, weights = (torch.cartesian_prod(*parts) for parts in zip(*axes, strict=True))
    strides = torch.tensor([shape[1] * (shape[2] // 2 + 1), shape[2] // 2 + 1, 1])
    return indices @ strides, integers @ reciprocal(cell), weights.prod(1).double()


def _transforms(shells: list[tuple[int, float]], vectors: Tensor) -> Tensor:
    """The real factors of the transforms, (rows, wavevectors), of Gaussians given as (l, γ)."""
    g2 = vectors.square().sum(1)
    harmonics = {l: solid_harmonics(l, vectors) for l in {l for l, _ in shells}}
    rows = [vectors.new_zeros(0, len(vectors))]
    for l, gamma in shells:
        sign = (-1) ** ((l + 1) // 2)  # Re(iˡ z) is ±Re z or ±Im z
        decay = torch.exp((-g2 / (4 * gamma)).clamp(min=-60))  # clear of subnormals, which are slow
        rows.append(sign * (math.pi / gamma) ** 1.5 / (2 * gamma) ** l * decay * harmonics[l])
    return torch.cat(rows)
