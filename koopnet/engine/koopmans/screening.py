"""Each orbital's curvature, frozen and after the other electrons have relaxed."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.grid import madelung
from koopnet.core.progress import timed
from koopnet.core.response import Response, alpha_of
from koopnet.engine.koopmans.frozen import FrozenOrbitals, Perturbation
from koopnet.engine.koopmans.gradient_terms import GradientTerms, Slopes
from koopnet.engine.response.medium import Medium
from koopnet.engine.settings import EngineSettings
from koopnet.engine.wannier.orbitals import Orbitals

_FEW = 2**23  # grid values of the potentials that are held at once, if no response needs them


class Curvatures(NamedTuple):
    """For k orbitals, in hartree and without the image correction.

    Attributes:
        frozen: (k,), U.
        couplings: (k, empty), ⟨i|Δv↑_j|j⟩ for each empty orbital j, with the i of all cells.
        uncoupled: (k, 2, shifts), the response without the kernel.
        relaxation: (k,), R, or NaN if that was not solved for.
        spin: (k,), the spin channel's part of that relaxation.
    """

    frozen: Tensor
    couplings: Tensor
    uncoupled: Tensor
    relaxation: Tensor
    spin: Tensor


class Screening:
    """The curvatures of orbitals, frozen and in a medium.

    Args:
        orbitals: Those of one cell, which are screened in the whole supercell.
        settings: The engine's.
        follows_dscf: Whether U is the base functional's, and R has its third order.
        seconds: The time that it takes is added here.
    """

    def __init__(
        self,
        orbitals: Orbitals,
        settings: EngineSettings,
        follows_dscf: bool,
        seconds: dict[str, float],
    ) -> None:
        self.system = system = orbitals.system.whole
        self.supercell = orbitals.system.supercell
        self.orbitals, self.n_occupied = orbitals.values, orbitals.system.n_occupied
        self.settings, self.seconds = settings, seconds
        self.follows_dscf = follows_dscf and settings.screening != "second_order"
        self._few = max(1, _FEW // orbitals.values.shape[1])
        self.madelung = madelung(system.cell) if system.periodic else 0.0
        with timed(seconds, "hamiltonian"):
            self.frozen = FrozenOrbitals(system, orbitals.density)
            self.slopes, self.gradient_terms = Slopes(system), None
            if self.follows_dscf and settings.functional != "lda":
                half = reduce(
                    torch.add, map(self.slopes.of_square, self.orbitals[: self.n_occupied])
                )
                half = self.supercell.periodic_sum(half, system.shape)
                self.gradient_terms = GradientTerms(system.voxel, settings.xc, half)

    def unscreened(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """U (k,) and the couplings (k, empty), which need no medium."""
        frozen, couplings = zip(
            *(self._perturb(b)[:2] for b in indices.split(self._few)), strict=True
        )
        return torch.cat(frozen), torch.cat(couplings)

    def curvatures(self, indices: Tensor, medium: Medium, solve: bool) -> Curvatures:
        blocks = medium.blocks(indices, self.settings.memory_gb)
        parts = (self._block(block, medium, solve) for block in blocks)
        return Curvatures(*map(torch.cat, zip(*parts, strict=True)))

    def _block(self, block: Tensor, medium: Medium, solve: bool) -> Curvatures:
        frozen, couplings, potentials = self._perturb(block)
        with timed(self.seconds, "uncoupled"):
            potentials = potentials.to(medium.device)
            elements = [medium.chi.matrix_elements(v) for v in potentials]
            uncoupled = torch.stack([medium.chi.uncoupled(e) for e in elements], dim=1)
        relaxation = spin = torch.full_like(frozen, torch.nan)
        if solve:
            tolerance = self.settings.tolerance * (frozen + self.madelung).abs()
            fillings = block < self.n_occupied if self.follows_dscf else None
            with timed(self.seconds, "response"):
                parts = medium.relax(potentials, elements, tolerance, fillings)
            relaxation, spin = parts.total(), parts.spin
        return Curvatures(frozen, couplings, uncoupled.cpu().double(), relaxation, spin)

    def _perturb(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """U (k,), the couplings (k, empty), and the charge and spin potentials (2, k, points)."""
        n, values, shape = self.n_occupied, self.orbitals, self.system.shape
        curvature = torch.zeros(len(block), dtype=torch.float64)
        couplings = curvature.new_zeros(len(block), len(self.supercell), len(values) - n)
        potentials = torch.empty(2, len(block), values.shape[1])
        with timed(self.seconds, "hamiltonian"):
            for k, i in enumerate(block.tolist()):
                change = self._perturbation(values[i], i < n)
                curvature[k], potentials[:, k] = change.curvature, change.channels()
            empty = (block >= n).nonzero()[:, 0]
            for rows in empty.split(self._few) if len(empty) else []:
                images = potentials[:, rows].sum(0) * values[block[rows]]
                couplings[rows] = self.supercell.overlaps(values[n:], images, shape).double()
        return curvature, couplings.flatten(1), potentials

    def _perturbation(self, orbital: Tensor, occupied: bool) -> Perturbation:
        density = orbital.double().square() / self.system.voxel
        if self.settings.screening == "second_order":
            return self.frozen.second_order(density)
        curvature, up, down = self.frozen.finite(density, occupied)
        if self.gradient_terms:
            slopes = self.slopes.of_square(orbital)
            curvature += self.gradient_terms.curvature(slopes, occupied)
            if self.settings.screening == "gradient":
                terms = self.gradient_terms.potentials(slopes, occupied)
                up, down = up + self.slopes.adjoint(terms[0]), down + self.slopes.adjoint(terms[1])
        return Perturbation(curvature, up, down)


def checked_alphas(response: Response, indices: Tensor, relaxation: Tensor, spin: Tensor) -> Tensor:
    """α (k,) of these orbitals, from their relaxation and the spin channel's part of it."""
    unscreened = response.unscreened[indices]
    alphas = alpha_of(response.curvature[indices], relaxation, response.image, unscreened)
    # 0.01 in water, and 0.2 in LiH at 2.1 Å, where α is 0.12 too low.
    if (share := (spin / unscreened).max()) > 0.15:
        warn(
            "the closed shell is close to spin polarization, so linear response makes α too low, "
            f"by up to {share:.1f}." + " Set engine.screening=dscf." * (not response.madelung)
        )
    if alphas.min() <= 0:
        raise KoopnetError(
            f"the response outgrows an orbital's own curvature (α = {alphas.min():.2f}). The "
            "closed shell may be close to spin polarization, or the cell too small."
        )
    return alphas
