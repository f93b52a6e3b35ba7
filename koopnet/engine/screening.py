"""Step 3: each orbital's curvature, frozen and after the other electrons have relaxed."""

from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import warn
from koopnet.core.grid import madelung
from koopnet.core.progress import timed
from koopnet.engine.dscf import relaxed_curvature
from koopnet.engine.gradient_terms import GradientTerms, Slopes
from koopnet.engine.ground_state import GroundState
from koopnet.engine.medium import Medium
from koopnet.engine.orbitals import Orbitals
from koopnet.engine.perturbation import FrozenOrbitals
from koopnet.engine.response import UnstableError, uncoupled_response
from koopnet.engine.settings import EngineSettings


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
    """For one ground state and its orbitals. The time that it takes is added to ``seconds``."""

    def __init__(
        self,
        ground: GroundState,
        orbitals: Orbitals,
        settings: EngineSettings,
        device: torch.device | str,
        seconds: dict[str, float],
    ) -> None:
        self.ground, self.orbitals, self.settings = ground, orbitals, settings
        self.system, self.seconds = ground.system, seconds
        system, occupied = ground.system, orbitals.values[: ground.n_occupied]
        self.madelung = madelung(system.cell) if system.periodic else 0.0
        with timed(seconds, "hamiltonian"):
            total = 2 * occupied.square().sum(0).double() / system.voxel
            self.frozen, self.slopes = FrozenOrbitals(system, total), Slopes(system)
            self.gradient_terms = None
            if _follows_dscf(settings) and settings.functional != "lda":
                half = reduce(torch.add, map(self.slopes.of_square, occupied))
                self.gradient_terms = GradientTerms(system.voxel, settings.xc, half)
        with timed(seconds, "uncoupled"):
            self.medium = Medium(ground, orbitals.canonical, settings.compression, device)

    def curvatures(self, indices: Tensor, solve: bool) -> Curvatures:
        blocks = self.medium.blocks(indices, self.settings.memory_gb)
        return Curvatures(
            *map(torch.cat, zip(*(self._block(b, solve) for b in blocks), strict=True))
        )

    def _block(self, block: Tensor, solve: bool) -> Curvatures:
        with timed(self.seconds, "hamiltonian"):
            frozen, couplings, potentials = self._perturb(block)
        with timed(self.seconds, "uncoupled"):
            elements = [self.medium.chi.matrix_elements(v) for v in potentials]
            uncoupled = torch.stack(
                [uncoupled_response(self.medium.chi, e) for e in elements], dim=1
            )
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
            tolerance = self.settings.tolerance * (frozen + self.madelung).abs()
            fillings = occupied if _follows_dscf(self.settings) else None
            has_fallback = not self.system.periodic and self.settings.screening != "second_order"
            try:
                gain = self.medium.relax(potentials, elements, tolerance, fillings)
                # Just short of an instability the response diverges, and outgrows U itself.
                if not has_fallback or (gain.total() < frozen).all():
                    if not self.system.periodic:
                        _check_spin_response(gain.spin / frozen)
                    return frozen - gain.total()
            except UnstableError:
                if not has_fallback:
                    raise
            warn("the closed shell is unstable to spin polarization, or nearly, so α is from ΔSCF")
        orbitals = self.orbitals.rotation.T[block]
        relaxed = map(partial(relaxed_curvature, self.ground), orbitals, occupied.tolist())
        return torch.tensor(list(relaxed), dtype=torch.float64)

    def _perturb(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """U (k,), the couplings (k, empty), and the charge and spin potentials (2, k, points)."""
        n, values = self.ground.n_occupied, self.orbitals.values
        curvature = torch.zeros(len(block), dtype=torch.float64)
        couplings = torch.zeros(len(block), len(values) - n, dtype=torch.float64)
        potentials = torch.empty(2, len(block), self.medium.chi.n_points)
        for k, i in enumerate(block.tolist()):
            density = values[i].double().square() / self.system.voxel
            if self.settings.screening == "second_order":
                curvature[k], up, down = self.frozen.second_order(density)
            else:
                curvature[k], up, down = self.frozen.finite(density, occupied=i < n)
            if self.gradient_terms:
                curvature[k] += self.gradient_terms.curvature(
                    self.slopes.of_square(values[i]), i < n
                )
            potentials[0, k], potentials[1, k] = (up + down) / 2, (up - down) / 2
            if i >= n:
                couplings[k] = values[n:] @ (up.float() * values[i])
        return curvature, couplings, potentials.to(self.medium.device)


def _check_spin_response(shares: Tensor) -> None:
    """``shares`` (k,) is R_spin / U: 0.01 in water, 0.2 in LiH at 2.1 Å (α 0.12 too low)."""
    if shares.max() > 0.15:
        warn(
            "the closed shell is close to spin polarization, so linear response makes α too low, "
            f"by up to {shares.max():.1f}. Set engine.screening=dscf."
        )


def _follows_dscf(settings: EngineSettings) -> bool:
    """Whether U is the base functional's, and R has its third order."""
    return settings.screening != "second_order" and settings.revision != 1
