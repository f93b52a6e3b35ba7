"""The paper's descriptor as its equations read, for one orbital and with no regard for speed.

:class:`PowerSpectrum` computes the same numbers from factorized tables, and is tested against this.
"""

import itertools
import math

import torch
from torch import Tensor

from koopnet.descriptors.power_spectrum.basis import GaussianBasis
from koopnet.numerics.grid import volume
from koopnet.numerics.harmonics import solid_harmonics


def power_spectrum(
    orbital: Tensor, total: Tensor, cell: Tensor, center: Tensor, basis: GaussianBasis
) -> Tensor:
    """p = π √(8 / (2l + 1)) Σ_m c_nlm c_n′lm, for each l and each pair of radial channels.

    The coefficients c_nlm = ∫ g_nl(r) Y_lm(r̂) ρ(r) d³r expand the orbital's density and the total
    one about the orbital's centre, in the radial functions g_nl = Σ_n′ β_nn′ rˡ exp(−γ_n′l r²).

    Args:
        orbital: (n1, n2, n3), its density, on a grid that resolves the narrowest Gaussian.
        total: (n1, n2, n3), the total density.
        cell: (3, 3), the lattice vectors as rows. None may be shorter than the basis' ``r_max``.
        center: (3,), within the cell.
        basis: Has the exponents γ and the coefficients β, which make the functions orthonormal.
    """
    points = torch.cartesian_prod(*(torch.arange(n).to(cell) / n for n in total.shape))
    images = torch.tensor(list(itertools.product(range(-2, 3), repeat=3))).to(cell)
    r = (points + images[:, None]).flatten(0, 1) @ cell - center
    charges = torch.stack([orbital, total]).flatten(1) * volume(cell) / len(points)
    charges = charges.repeat(1, len(images))

    spectra = []
    for l, (gamma, beta) in enumerate(
        zip(basis.exponents(), basis.orthonormalizers(), strict=True)
    ):
        radial = beta @ torch.exp(-gamma[:, None] * r.square().sum(1))
        c = (charges[:, None] * radial).flatten(0, 1) @ solid_harmonics(l, r).T  # which are rˡ Y_lm
        pairs = math.pi * math.sqrt(8 / (2 * l + 1)) * c @ c.T
        spectra.append(pairs[tuple(torch.triu_indices(len(c), len(c)))])
    return torch.cat(spectra)
