"""The projection on the basis as a plain sum over plane waves, differentiable in the cell too.

A Gaussian rˡY_lm exp(−γr²) has the transform (π/γ)^(3/2) (−i/2γ)ˡ GˡY_lm exp(−G²/4γ). The
:class:`Projector` gives the same overlaps far faster, but from tables that hold for one cell.
"""

import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from koopnet.descriptors.power_spectrum.basis import GaussianBasis
from koopnet.numerics.grid import AXES, reciprocal
from koopnet.numerics.harmonics import solid_harmonics
from koopnet.runtime.devices import batch_size

_CHUNK_BYTES = 2**24


def direct_overlaps(
    basis: GaussianBasis, orbitals: Tensor, total: Tensor, cell: Tensor, centers: Tensor
) -> Tensor:
    """The overlaps (b, 2, n_max, (l_max + 1)²) of ``orbitals`` and of the ``total`` density.

    The Gaussians lie at ``centers`` (b, 3), which like the ``cell`` are in the basis' unit.
    """
    indices, places, weights = (part.to(total.device) for part in _half_space(total.shape))
    spectra = torch.fft.rfftn(torch.cat([orbitals, total[None]]), dim=AXES, norm="forward")
    spectra = spectra.flatten(1)[:, places] * weights.to(total)
    vectors, exponents = indices.to(total) @ reciprocal(cell), basis.exponents().to(total)
    width = 2 * len(orbitals) + basis.n_max * (basis.l_max + 1) ** 2
    size = batch_size(2 * width * total.element_size(), total.device, _CHUNK_BYTES)
    # Autograd would otherwise keep every basis function at every wave.
    sums = [
        checkpoint(_sum_over_waves, own, g, centers, exponents, use_reentrant=False)
        for own, g in zip(spectra.split(size, dim=1), vectors.split(size), strict=True)
    ]
    return torch.stack(sums).sum(0)


def _sum_over_waves(spectra: Tensor, vectors: Tensor, centers: Tensor, exponents: Tensor) -> Tensor:
    phases = torch.exp(1j * (centers @ vectors.T))
    centered = torch.stack([spectra[:-1] * phases, spectra[-1] * phases], dim=1)
    g2, blocks = vectors.square().sum(1), []
    for l, gamma in enumerate(exponents[..., None]):
        decay = torch.exp((-g2 / (4 * gamma)).clamp(min=-60))  # clear of subnormals
        radial = (math.pi / gamma) ** 1.5 / (2 * gamma) ** l * decay
        functions = radial[:, None] * solid_harmonics(l, vectors)
        blocks.append(torch.einsum("bkg,nmg->bknm", (1j**l * centered).real, functions))
    return torch.cat(blocks, dim=-1)


def _half_space(shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """The Miller indices (waves, 3) with m3 ≥ 0, their places in an ``rfftn``, and their weights.

    The highest wave of an even axis is shared between its two signs.
    """
    n = torch.tensor(shape)
    x, y, z = (torch.arange(-(size // 2), size // 2 + 1) for size in shape)
    indices = torch.cartesian_prod(x, y, z[z >= 0])
    weights = (1 - (2 * indices.abs() == n) / 2).prod(1) * (1 + (indices[:, 2] > 0))
    i, j, k = (indices % n).T
    return indices, (i * n[1] + j) * (n[2] // 2 + 1) + k, weights
