"""The electrons of a ground state, as a medium that relaxes in an orbital's potential."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine import lda
from koopnet.engine.response.bloch import BlochSusceptibility
from koopnet.engine.response.direct import DirectSusceptibility
from koopnet.engine.response.dyson import coupled_response
from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.engine.response.tiled import TiledSusceptibility
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.terms.hartree import Coulomb

_GRIDS_PER_ORBITAL = 14  # float32 grids that the response holds for each orbital in a block
_MOST_VALUES = 2e9  # of all states on the grid, which is 8 GB


class Relaxation(NamedTuple):
    """The parts (k,) of R, in hartree."""

    charge: Tensor
    spin: Tensor
    third_order: Tensor

    def total(self) -> Tensor:
        return self.charge + self.spin + self.third_order


class Medium:
    """Atomic units.

    Args:
        system: It gives the grid.
        chi: The response of its independent electrons.
        density: (points,), their total.
        kernel: The spectrum of the Hartree kernel, if that is not the system's own.
    """

    def __init__(
        self, system: System, chi: Susceptibility, density: Tensor, kernel: Tensor | None = None
    ) -> None:
        self.chi, self.device, self.n_points = chi, chi.gaps.device, len(density)
        self.coulomb = Coulomb(system, self.device, torch.float32, kernel)
        same, opposite = lda.kernels(density)
        self.local = (torch.stack([same + opposite, same - opposite]) / 2).float().to(self.device)

    @classmethod
    def of(
        cls,
        ground: GroundState,
        density: Tensor,
        compression: float,
        device: torch.device | str,
        kernel: Tensor | None = None,
    ) -> "Medium":
        """That of the whole supercell, prepared for the response to many orbitals."""
        system, energies = ground.system, ground.gamma.energies
        chi: Susceptibility
        if not system.at_gamma:
            chi = BlochSusceptibility(ground, compression, device)
        elif len(energies) * len(density) > _MOST_VALUES:
            chi = DirectSusceptibility(ground)
        else:
            grid = system.shape, system.voxel, compression, device
            chi = TiledSusceptibility(ground.gamma.values(), energies, ground.n_occupied, *grid)
        return cls(system.whole, chi, density, kernel)

    def charge_kernel(self, densities: Tensor) -> Tensor:
        return self.coulomb(densities).addcmul_(self.local[0], densities)

    def blocks(self, indices: Tensor, memory_gb: float) -> Sequence[Tensor]:
        """Equal blocks of orbitals whose response fits in that memory."""
        each = 4 * (_GRIDS_PER_ORBITAL * self.n_points + 4 * self.chi.gaps.numel())
        count = math.ceil(len(indices) * each / (memory_gb * 1e9))
        return indices.tensor_split(min(len(indices), count))

    def relax(
        self,
        potentials: Tensor,
        elements: Sequence[Tensor],
        tolerance: Tensor,
        occupied: Tensor | None,
    ) -> Relaxation:
        """In the charge and spin ``potentials`` (2, k, points), whose matrix elements are given.

        Without ``occupied`` (k,), the response is linear.
        """
        spin_kernel: Callable[[Tensor], Tensor] = self.local[1].mul
        spin = coupled_response(self.chi, spin_kernel, potentials[1], elements[1], tolerance)[0]
        charge, induced = coupled_response(
            self.chi, self.charge_kernel, potentials[0], elements[0], tolerance
        )
        if occupied is None:
            return Relaxation(charge, spin, torch.zeros_like(charge))
        # A hole binds the electrons around it, so they yield less than in linear response.
        third = self.chi.third_order(potentials[0] - self.charge_kernel(induced))
        # As an exponent, it cannot take away more than there is.
        return Relaxation(
            charge, spin, charge * torch.expm1(third.where(occupied, -third) / charge)
        )
