"""Step 3: each orbital's curvature, frozen and after the other electrons have relaxed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import warn
from koopnet.core.grid import madelung
from koopnet.core.progress import timed
from koopnet.engine.coulomb import Coulomb
from koopnet.engine.dscf import relaxed_curvature
from koopnet.engine.gradient_terms import GradientTerms
from koopnet.engine.ground_state import GroundState
from koopnet.engine.orbitals import Orbitals
from koopnet.engine.perturbation import FrozenOrbitals
from koopnet.engine.response import UnstableError, coupled_response, uncoupled_response
from koopnet.engine.settings import EngineSettings
from koopnet.engine.susceptibility import Susceptibility

_GRIDS_PER_ORBITAL = 14  # float32 grids that the response holds for each orbital in a block


class Curvatures(NamedTuple):
    """For k orbitals, in hartree and without the image correction.

    Attributes:
        frozen: (k,), U.
        couplings: (k, empty), ⟨i|Δv↑_j|j⟩ for each empty orbital j.
        uncoupled: (k, 2, shifts), the response without the kernel.
        screened: (k,), U less the relaxation, or NaN if that was not solved for.
    """

    frozen: Tensor
    couplings: Tensor
    uncoupled: Tensor
    screened: Tensor


class Screening:
    """The medium of one ground state. The time that it takes is added to ``seconds``."""

    def __init__(
        self,
        ground: GroundState,
        orbitals: Orbitals,
        settings: EngineSettings,
        device: torch.device | str,
        seconds: dict[str, float],
    ) -> None:
        self.ground, self.orbitals, self.settings = ground, orbitals, settings
        self.system, self.device, self.seconds = ground.system, torch.device(device), seconds
        system, occupied = ground.system, orbitals.values[: ground.n_occupied]
        self.madelung = madelung(system.cell) if system.periodic else 0.0
        with timed(seconds, "hamiltonian"):
            self.frozen = FrozenOrbitals(
                system, 2 * occupied.square().sum(0).double() / system.voxel
            )
            gga = _follows_dscf(settings) and settings.functional != "lda"
            self.gradient_terms = GradientTerms(system, settings.xc, occupied) if gga else None
        with timed(seconds, "uncoupled"):
            grid = system.shape, system.voxel, settings.compression, self.device
            self.chi = Susceptibility(orbitals.canonical, ground.energies, ground.n_occupied, *grid)

    def curvatures(self, indices: Tensor, solve: bool) -> Curvatures:
        blocks = [self._block(block, solve) for block in self._split(indices)]
        return Curvatures(*map(torch.cat, zip(*blocks, strict=True)))

    def kernel(self, channel: int) -> Callable[[Tensor], Tensor]:
        """f of the charge channel (0) or the spin channel (1)."""
        sign = 1 - 2 * channel
        local = ((self.frozen.same + sign * self.frozen.opposite) / 2).float().to(self.device)
        if channel == 1:
            return local.mul
        coulomb = Coulomb(self.system, self.device, torch.float32)
        return lambda densities: coulomb(densities).addcmul_(local, densities)

    def _split(self, indices: Tensor) -> Sequence[Tensor]:
        """Equal blocks of orbitals whose response fits in the memory allowed."""
        each = 4 * (_GRIDS_PER_ORBITAL * self.chi.n_points + 6 * self.chi.gaps.numel())
        count = math.ceil(len(indices) * each / (self.settings.memory_gb * 1e9))
        return indices.tensor_split(min(len(indices), count))

    def _block(self, block: Tensor, solve: bool) -> Curvatures:
        with timed(self.seconds, "hamiltonian"):
            frozen, couplings, potentials = self._perturb(block)
        with timed(self.seconds, "uncoupled"):
            elements = [self.chi.matrix_elements(v) for v in potentials]
            uncoupled = torch.stack([uncoupled_response(self.chi, e) for e in elements], dim=1)
        screened = torch.full_like(frozen, torch.nan)
        if solve:
            with timed(self.seconds, "response"):
                screened = self._relax(block, frozen, potentials, elements)
        return Curvatures(frozen, couplings, uncoupled.cpu().double(), screened)

    def _relax(
        self, block: Tensor, frozen: Tensor, potentials: Tensor, elements: list[Tensor]
    ) -> Tensor:
        """The screened curvatures (k,)."""
        occupied = block < self.ground.n_occupied
        if self.settings.screening != "dscf":
            try:
                return frozen - self._response(occupied, frozen, potentials, elements)
            except UnstableError:
                if self.system.periodic or self.settings.screening == "second_order":
                    raise
                warn("the closed shell is unstable to spin polarization, so α is from ΔSCF")
        orbitals = self.orbitals.rotation.T[block]
        relaxed = map(partial(relaxed_curvature, self.ground), orbitals, occupied.tolist())
        return torch.tensor(list(relaxed), dtype=torch.float64)

    def _response(
        self, occupied: Tensor, frozen: Tensor, potentials: Tensor, elements: list[Tensor]
    ) -> Tensor:
        """R (k,), of both channels."""
        tolerance = self.settings.tolerance * (frozen + self.madelung).abs()
        spin = coupled_response(self.chi, self.kernel(1), potentials[1], elements[1], tolerance)[0]
        kernel = self.kernel(0)
        charge, induced = coupled_response(self.chi, kernel, potentials[0], elements[0], tolerance)
        if _follows_dscf(self.settings):
            # A hole binds the electrons around it, so they yield less than in linear response.
            third = self.chi.third_order(potentials[0] - kernel(induced))
            charge = charge * torch.exp(torch.where(occupied, third, -third) / charge)
        return charge + spin

    def _perturb(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """U (k,), the couplings (k, empty), and the charge and spin potentials (2, k, points)."""
        n, values = self.ground.n_occupied, self.orbitals.values
        curvature = torch.zeros(len(block), dtype=torch.float64)
        couplings = torch.zeros(len(block), len(values) - n, dtype=torch.float64)
        potentials = torch.empty(2, len(block), self.chi.n_points)
        for k, i in enumerate(block.tolist()):
            density = values[i].double().square() / self.system.voxel
            if self.settings.screening == "second_order":
                curvature[k], up, down = self.frozen.second_order(density)
            else:
                curvature[k], up, down = self.frozen.finite(density, occupied=i < n)
            if self.gradient_terms:
                curvature[k] += self.gradient_terms.curvature(values[i], occupied=i < n)
            potentials[0, k], potentials[1, k] = (up + down) / 2, (up - down) / 2
            if i >= n:
                couplings[k] = values[n:] @ (up.float() * values[i])
        return curvature, couplings, potentials.to(self.device)


def _follows_dscf(settings: EngineSettings) -> bool:
    """Whether U is the base functional's, and R has its third order."""
    return settings.screening != "second_order" and settings.revision != 1
