"""The paper's descriptor, and the expansion that it is made from."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor

from koopnet.core.densities import needs_gradient
from koopnet.descriptors.base import Batch, Descriptor, Feature, Kernel
from koopnet.descriptors.power_spectrum.basis import GaussianBasis
from koopnet.descriptors.power_spectrum.direct import direct_overlaps
from koopnet.descriptors.power_spectrum.projector import Projector
from koopnet.numerics.grid import volume
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import check_choice

_UNITS = {"angstrom": 1.0, "bohr": BOHR}


class _Expansion(Descriptor):
    """The expansion whose rows are each orbital's coefficients, (2, n_max, (l_max + 1)²)."""

    def __init__(
        self, n_max: int, l_max: int, r_min: float, r_max: float, length_unit: str
    ) -> None:
        super().__init__()
        check_choice("descriptor.length_unit", length_unit, _UNITS)
        self.basis = GaussianBasis(n_max, l_max, r_min, r_max)
        self.n_max, self.l_max, self.r_min, self.r_max = n_max, l_max, float(r_min), float(r_max)
        self.length_unit = length_unit
        self.channels = [f"{kind}{n + 1}" for kind in ("orbital", "total") for n in range(n_max)]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        unit = _UNITS[self.length_unit]
        project = _projection(self.basis, total_density, cell / unit)
        counts = 2 * torch.arange(self.l_max + 1) + 1
        beta = (unit**3 * self.basis.orthonormalizers().repeat_interleave(counts, 0)).to(
            total_density
        )
        radial = self.n_max, self.r_min, self.r_max, unit

        def kernel(batch: Batch) -> Tensor:
            # An expansion to a higher l holds this one.
            if radial not in batch.shared or batch.shared[radial].shape[-1] < len(beta):
                overlaps = project(batch.stacked, batch.centers / unit)
                batch.shared[radial] = torch.einsum("mnp,bkpm->bknm", beta, overlaps)
            return batch.shared[radial][..., : len(beta)]

        return kernel


class PowerSpectrum(_Expansion):
    """The paper's descriptor: π √(8 / (2l + 1)) Σ_m c_lm c′_lm, for each l and pair of channels.

    The channels are the radial functions of the orbital density, then those of the total density.
    Features are ordered by l, then along the rows of the pairs' upper triangle.

    Args:
        n_max: The number of radial functions.
        l_max: The highest angular momentum.
        r_min: The cutoff radius of the narrowest Gaussian, in ``length_unit``.
        r_max: That of the widest.
        length_unit: ``angstrom`` as in the paper's code, or ``bohr`` as in its text.
    """

    def __init__(
        self,
        n_max: int = 6,
        l_max: int = 6,
        r_min: float = 0.5,
        r_max: float = 4.0,
        length_unit: str = "angstrom",
    ) -> None:
        super().__init__(n_max, l_max, r_min, r_max, length_unit)
        self.features = [
            Feature(f"p[l={l},{first},{second}]", "power_spectrum")
            for l in range(l_max + 1)
            for index, first in enumerate(self.channels)
            for second in self.channels[index:]
        ]

    def combine(self, rows: Tensor, total_density: Tensor, cell: Tensor) -> Tensor:
        first, second = torch.triu_indices(2 * self.n_max, 2 * self.n_max, device=rows.device)
        blocks = rows.flatten(1, 2).split([2 * l + 1 for l in range(self.l_max + 1)], dim=-1)
        spectra = [math.pi * math.sqrt(8 / c.shape[-1]) * c @ c.mT for c in blocks]
        return torch.cat([spectrum[:, first, second] for spectrum in spectra], dim=1)

    def coefficients(
        self,
        orbital_densities: Sequence[Tensor] | Tensor,
        total_density: Tensor,
        cell: Tensor,
        centers: Tensor | None = None,
    ) -> Tensor:
        """c, (n, 2, n_max, (l_max + 1)²): the orbital's and the total density's, by l, then m."""
        plain = _Expansion(self.n_max, self.l_max, self.r_min, self.r_max, self.length_unit)
        return plain.forward(orbital_densities, total_density, cell, centers)

    def reconstruct(
        self, coefficients: Tensor, cell: Tensor, center: Tensor, shape: Sequence[int]
    ) -> Tensor:
        """The periodic density (n1, n2, n3) in Å⁻³ from coefficients (n_max, (l_max + 1)²)."""
        # The sum over basis functions is the transpose of the projection on them.
        zero = coefficients.new_zeros(*shape)
        # torch.func.vjp would wrap the basis' tensors too, which torch 2.6 then cannot read.
        _, pulled = torch.autograd.functional.vjp(
            lambda density: self.coefficients([density], zero, cell, center[None])[0, 0],
            zero,
            coefficients,
            create_graph=any(x.requires_grad for x in (coefficients, cell, center)),
        )
        voxel = volume(cell).to(pulled) / math.prod(shape)
        return pulled / (voxel * _UNITS[self.length_unit] ** 3)


class Monopoles(_Expansion):
    """The l = 0 coefficients, which are invariant as they stand and linear in the densities."""

    def __init__(
        self, n_max: int = 6, r_min: float = 0.5, r_max: float = 4.0, length_unit: str = "angstrom"
    ) -> None:
        super().__init__(n_max, 0, r_min, r_max, length_unit)
        self.features = [Feature(f"c[{channel}]", "monopoles") for channel in self.channels]

    def combine(self, rows: Tensor, total_density: Tensor, cell: Tensor) -> Tensor:
        return rows.flatten(1)


def _projection(
    basis: GaussianBasis, total: Tensor, cell: Tensor
) -> Callable[[Tensor, Tensor], Tensor]:
    """The map from orbitals and their centres to their overlaps with the primitive Gaussians."""
    if needs_gradient(cell):
        cell = cell.to(total)
        return lambda orbitals, centers: direct_overlaps(basis, orbitals, total, cell, centers)
    lattice = tuple(cell.flatten().tolist())
    projector = _projector(basis, lattice, total.shape, total.device, total.dtype)
    return partial(projector, projector.prepare(total))


@lru_cache(maxsize=2)
@torch.inference_mode(False)
def _projector(
    basis: GaussianBasis,
    lattice: tuple[float, ...],
    shape: tuple[int, ...],
    device: torch.device,
    dtype: torch.dtype,
) -> Projector:
    """Kept, since the snapshots of a trajectory usually share their cell."""
    cell = torch.tensor(lattice, dtype=torch.float64).view(3, 3)
    return Projector(basis, cell, shape, torch.empty(0, device=device, dtype=dtype))
