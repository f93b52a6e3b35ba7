"""The self-Hartree energy."""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.grid import coulomb_kernel, madelung, squared_wavenumbers, volume
from koopnet.core.units import BOHR, HARTREE
from koopnet.descriptors.base import Descriptor, Feature, Kernel


class SelfHartree(Descriptor):
    """½ ∬ n(r) n(r′) / |r − r′| in eV. The periodic images are taken out as point charges."""

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature("self_hartree", "self_hartree")]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        shape = total_density.shape
        weights = coulomb_kernel(squared_wavenumbers(cell, shape)) * volume(cell) / 2
        weights[..., 1 : (shape[2] + 1) // 2] *= 2  # these stand for −G as well
        weights, images = weights.flatten().to(total_density), madelung(cell) / 2

        def energy(orbital: Tensor) -> Tensor:
            spectrum = torch.fft.rfftn(orbital, norm="forward").flatten()
            return spectrum.real.square().addcmul(spectrum.imag, spectrum.imag) @ weights + images

        def kernel(orbitals: Sequence[Tensor], centers: Tensor) -> Tensor:
            return HARTREE * BOHR * torch.stack([energy(orbital) for orbital in orbitals])[:, None]

        return kernel
