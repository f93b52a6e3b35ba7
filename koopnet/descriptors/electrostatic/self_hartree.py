"""The self-Hartree energy."""

import torch
from torch import Tensor

from koopnet.core.units import BOHR, HARTREE
from koopnet.descriptors.base import Batch, Descriptor, Feature, Kernel
from koopnet.descriptors.electrostatic.grid import Grid


class SelfHartree(Descriptor):
    """The self-Hartree energy in eV. The periodic images are taken out as point charges."""

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature("self_hartree", "self_hartree")]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        grid = Grid(cell, total_density.shape, total_density)
        coulomb = BOHR**6 * grid.coulomb  # for both densities, which are in Å⁻³

        def kernel(batch: Batch) -> Tensor:
            pairs = zip(batch.densities, batch.spectra, strict=True)
            energies = [
                grid.self_energy(n.flatten(), grid.to_values(coulomb * s)) for n, s in pairs
            ]
            return HARTREE * torch.stack(energies)[:, None]

        return kernel
