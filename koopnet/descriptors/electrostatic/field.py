"""How much of an orbital's electric field lies where there are electrons to screen it."""

import math

import torch
from torch import Tensor

from koopnet.descriptors.base import Batch, Descriptor, Feature, Kernel
from koopnet.descriptors.electrostatic.grid import coarse_grid
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import AXES
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.devices import batch_size

_WIDTHS = (0.7, 1.5)  # bohr
_WEIGHTS = ("ρ^1/3", "ρ^2/3", "ρ", "ρ^4/3", "ρ/(ρ+0.003)", "ρ/(ρ+0.03)")
_LOCAL_TERMS = (
    *("n ρ^1/3", "n ρ^2/3", "n ρ", "n^4/3", "n^5/3", "n^2"),
    *("n^4/3/ρ^1/3", "n^3/2/ρ^1/2", "n^2/ρ^1/3", "n^2/ρ^2/3", "n^2/ρ", "n^3/ρ^2"),
)
_CHUNK_BYTES = 2**19  # at a time on a CPU, so that the intermediates stay in cache


class FieldFeatures(Descriptor):
    """∫|E|² w(ρ)/8π for several weights w and smoothings of E, and local terms such as ∫n²/ρ.

    They are in atomic units, and divided by the orbital's self-Hartree energy. That energy, in eV,
    and its inverse come last.
    """

    float32_suffices = True

    def __init__(self) -> None:
        super().__init__()
        names = [f"E²[{width}] {weight}" for width in (0, *_WIDTHS) for weight in _WEIGHTS]
        names += [*_LOCAL_TERMS, "self_hartree", "1/self_hartree"]
        self.features = [Feature(name, "field") for name in names]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        return _FieldKernel(total_density, cell)


class _FieldKernel:
    """Uses ∫w|∇φ|² = ½∫φ²∇²w + 4π∫wφ(n − n̄), which takes one transform where E would take three."""

    def __init__(self, total: Tensor, cell: Tensor) -> None:
        self.fine, self.coarse = (
            FourierGrid(cell / BOHR, total.shape, total),
            coarse_grid(cell, total),
        )
        # The floors keep powers differentiable, and ratios finite, in vacuum.
        rho = (BOHR**3 * total.flatten()).clamp(min=0) + 1e-5
        root = rho ** (1 / 3)
        self.weights = torch.stack(
            [root, root**2, rho, rho * root, rho / (rho + 0.003), rho / (rho + 0.03)]
        )
        third = (rho + 1e-3) ** (-1 / 3)
        self.inverses = torch.stack([third**power for power in (0, 1, 2, 3, 6, 1.5)])

        spectra = self.fine.to_spectrum(self.weights)
        self.laplacians = self.fine.to_values(-self.fine.g2 * spectra)
        spectra = self.coarse.crop(spectra)
        self.coarse_weights = self.coarse.to_values(spectra)
        self.coarse_laplacians = self.coarse.to_values(-self.coarse.g2 * spectra)
        # For both signs of the last frequency, and with the factors of an unscaled transform pair.
        half = BOHR**3 / len(rho) * self.fine.coulomb.real
        self.coulomb = _whole_spectrum(half, total.shape[2]) + 0j

    def __call__(self, batch: Batch) -> Tensor:
        fine, coarse = self.fine, self.coarse
        sums = self._fine_sums(batch)
        sharp, local, pairing = (fine.voxel * sums).split(
            [len(_WEIGHTS), len(_LOCAL_TERMS), 1], dim=1
        )

        smooth = []
        spectra = BOHR**3 * batch.cropped(coarse.shape)
        for width in _WIDTHS:
            smoothed = spectra * coarse.smoothing(width)
            phi, n = coarse.to_values(smoothed * coarse.coulomb), coarse.to_values(smoothed)
            energies = _field_energies(
                phi, n - 1 / coarse.volume, self.coarse_weights, self.coarse_laplacians
            )
            smooth.append(coarse.voxel * energies)

        energy = (pairing + fine.madelung) / 2
        ratios = torch.cat([sharp, *smooth, local], dim=1) / energy
        return torch.cat([ratios, HARTREE * energy, 1 / (HARTREE * energy)], dim=1)

    def _fine_sums(self, batch: Batch) -> Tensor:
        """Sums over the grid, (b, many): the field energies, the local terms, and Σ nφ."""
        pairs = torch.fft.ifftn(batch.paired_spectra * self.coulomb, dim=AXES, norm="forward")
        densities, potentials = batch.stacked.flatten(1), torch.view_as_real(pairs.flatten(1))
        size, sums = batch_size(densities[:, 0].nbytes, densities.device, _CHUNK_BYTES), []
        tables = densities, potentials, self.weights, self.laplacians, self.inverses
        for n, phi, weights, laplacians, q in zip(*(t.split(size, 1) for t in tables), strict=True):
            n, phi = BOHR**3 * n, phi.mT.flatten(0, 1)[: len(n)].contiguous()
            field = _field_energies(phi, n - 1 / self.fine.volume, weights, laplacians)
            pairing, n = n * phi @ q[0], n.clamp(min=1e-12)
            third, square = (n.log() / 3).exp(), n.square()
            lower, squares = (raised := n * third) @ q[:2].T, square @ q[:4].T
            local = [n @ weights[:3].T, lower[:, 0], raised * third @ q[0]]
            local += [squares[:, 0], lower[:, 1], n * n.sqrt() @ q[5], squares[:, 1:]]
            sums.append(torch.column_stack([field, *local, square * n @ q[4], pairing]))
        return torch.stack(sums).sum(0)


def _whole_spectrum(half: Tensor, n: int) -> Tensor:
    """The real, even kernel that acts on an ``fftn`` as ``half`` does on an ``rfftn``."""

    def opposite(values: Tensor) -> Tensor:
        return values.flip(0, 1, 2).roll((1, 1, 1), (0, 1, 2))

    padded = torch.cat([half, half.new_zeros(*half.shape[:2], n - half.shape[2])], dim=2)
    counts = (padded > 0).to(half)
    return (padded + opposite(padded)) / (counts + opposite(counts)).clamp(min=1)


def _field_energies(phi: Tensor, charge: Tensor, weights: Tensor, laplacians: Tensor) -> Tensor:
    return phi.square() @ laplacians.T / (16 * math.pi) + (phi * charge) @ weights.T / 2
