"""The self-Hartree energy."""

from torch import Tensor

from koopnet.descriptors.base import Batch, Descriptor, Feature, Kernel
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.units import BOHR, HARTREE


class SelfHartree(Descriptor):
    """The self-Hartree energy in eV. The periodic images are taken out as point charges."""

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature("self_hartree", "self_hartree")]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        grid = FourierGrid(cell / BOHR, total_density.shape, total_density)
        coulomb = BOHR**6 * grid.coulomb  # for both densities, which are in Å⁻³

        def kernel(batch: Batch) -> Tensor:
            densities = batch.stacked.flatten(1)
            potentials = grid.to_values(coulomb * grid.to_spectrum(densities))
            return HARTREE * grid.self_energy(densities, potentials)[:, None]

        return kernel
