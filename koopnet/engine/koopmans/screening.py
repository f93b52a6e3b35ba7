"""Each orbital's curvature, frozen and after the other electrons have relaxed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.response import Response, alpha_of
from koopnet.core.spin import SPINS
from koopnet.engine.koopmans.frozen import FrozenOrbitals, Perturbation
from koopnet.engine.koopmans.gradient_terms import GradientTerms
from koopnet.engine.response.low_rank import low_rank_response
from koopnet.engine.response.medium import Medium
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import madelung
from koopnet.runtime.cores import cores, in_parallel
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.runtime.progress import timed

# The spin channel's share of a curvature from which on linear response fails, and a molecule's
# orbital gets ΔSCF. It is 0.01 in water, and 0.2 in LiH at 2.1 Å, where α would be 0.12 too low.
SOFT_SPIN = 0.15

_FEW = 2**23  # grid values of the potentials that are held at once, if no response needs them
_OVERSCREENED = -0.1  # the least α that a magnet may have
_ALONE = 0.1  # of the density; the empty 2s of Li sees 0.05 of its spin, and the 2p of N 0.15


class Curvatures(NamedTuple):
    """The curvatures of k orbitals, in hartree and without the image correction.

    Attributes:
        frozen: (k,), U.
        couplings: (k, N, n), ⟨i in cell R|Δv_j|j⟩ between the empty orbitals of each spin.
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
        channels: Each one's orbitals, which are counted through, and screened in the supercell.
        settings: The engine's.
        seconds: The time that it takes is added here.
    """

    def __init__(
        self,
        channels: Sequence[Orbitals],
        settings: EngineSettings,
        seconds: dict[str, float],
    ) -> None:
        cell, self.channels = channels[0].system, channels
        self.system, self.supercell = (system := cell.whole), cell.supercell
        self.orbitals = [row for own in channels for row in own.values]
        self.spins = [spin for spin, own in enumerate(channels) for _ in range(len(own))]
        self.occupied = torch.cat([torch.arange(len(own)) < own.n_occupied for own in channels])
        self.settings, self.seconds = settings, seconds
        # A finite change has the base functional's U, and the third order of R.
        self.finite = settings.screening != "second_order"
        self._few = max(1, _FEW // len(self.orbitals[0]))
        self.madelung = madelung(system.cell) if system.periodic else 0.0
        with timed(seconds, "hamiltonian"):
            self.frozen = FrozenOrbitals(cell, [own.density for own in channels])
            self.grid = FourierGrid(system.cell, system.shape, self.orbitals[0])
            self.gradient_terms = None
            if self.finite and settings.functional != "lda":
                densities = list(map(self._with_gradient, channels))
                self.gradient_terms = GradientTerms(cell, settings.xc, densities)

    def unscreened(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """U (k,) and the couplings (k, N, n), which need no medium."""
        with timed(self.seconds, "hamiltonian"):
            found = in_parallel(lambda block: self._perturb(block)[:2], self._few_at_once(indices))
        frozen, couplings = map(torch.cat, zip(*found, strict=True))
        return frozen, couplings

    def low_rank(self, ground: GroundState) -> tuple[Tensor, Tensor, Tensor]:
        """U, the couplings and the :func:`low_rank_response` of a whole closed shell at Γ."""
        (own,), n = self.channels, ground.n_occupied
        # All are held at once, and their rounding is far below the approximation's error.
        potentials = torch.empty(len(own), 2, own.values.shape[1], dtype=torch.half)

        def perturb(block: Tensor) -> tuple[Tensor, Tensor]:
            frozen, couplings, (up, down) = self._perturb(block)
            potentials[block] = (torch.stack([up + down, up - down], dim=1) / 2).half()
            return frozen, couplings

        with timed(self.seconds, "hamiltonian"):
            found = in_parallel(perturb, self._few_at_once(torch.arange(len(own))))
        with timed(self.seconds, "uncoupled"):
            occupied = own.values[:n], own.rotations[0][:n, :n]
            response = low_rank_response(ground, *occupied, potentials.flatten(0, 1))
        frozen, couplings = map(torch.cat, zip(*found, strict=True))
        return frozen, couplings, response.unflatten(0, (-1, 2))

    def curvatures(self, indices: Tensor, medium: Medium, solve: bool) -> Curvatures:
        """The curvatures of some orbitals. Only at Γ do those of a block share their products."""
        parts = []
        for block in medium.blocks(indices, self.settings.memory_gb):
            if len(self.supercell) == 1:
                parts.append(self._block(block, medium, solve, self.seconds))
                continue
            with timed(self.seconds, "response"):
                parts += in_parallel(lambda i: self._block(i, medium, solve, {}), block.split(1))
        return Curvatures(*map(torch.cat, zip(*parts, strict=True)))

    def _few_at_once(self, indices: Tensor) -> Sequence[Tensor]:
        return indices.split(min(self._few, math.ceil(len(indices) / cores())))

    def _block(
        self, block: Tensor, medium: Medium, solve: bool, seconds: dict[str, float]
    ) -> Curvatures:
        with timed(seconds, "hamiltonian"):
            frozen, couplings, potentials = self._perturb(block)
        with timed(seconds, "uncoupled"):
            potentials = medium.split(potentials)
            elements = [medium.chi.matrix_elements(v) for v in potentials]
            uncoupled = torch.stack([medium.chi.uncoupled(e) for e in elements], dim=1)
        relaxation = spin = torch.full_like(frozen, torch.nan)
        if solve:
            tolerance = self.settings.tolerance * (frozen + self.madelung).abs()
            fillings = self.occupied[block] if self.finite else None
            with timed(seconds, "response"):
                parts = medium.relax(potentials, elements, tolerance, fillings)
            relaxation, spin = parts.total(), parts.spin
        return Curvatures(frozen, couplings, uncoupled.cpu().double(), relaxation, spin)

    def _perturb(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """U (k,), the couplings (k, N, n), and the potentials Δv↑ and Δv↓ (2, k, points)."""
        curvature = torch.zeros(len(block), dtype=torch.float64)
        couplings = curvature.new_zeros(len(block), len(self.supercell), len(self.orbitals))
        potentials, start = torch.empty(2, len(block), len(self.orbitals[0])), 0
        for k, i in enumerate(block.tolist()):
            curvature[k], potentials[0, k], potentials[1, k] = self._perturbation(i)
        for spin, own in enumerate(self.channels):
            first, start = start + own.n_occupied, start + len(own)
            empty = own.values[own.n_occupied :]
            chosen = ((block >= first) & (block < start)).nonzero()[:, 0]
            for rows in chosen.split(self._few) if len(chosen) else []:
                images = potentials[spin, rows] * empty[block[rows] - first]
                overlaps = self.supercell.overlaps(empty, images, self.system.shape)
                couplings[rows, :, first:start] = overlaps.double()
        return curvature, couplings, potentials

    def _perturbation(self, index: int) -> Perturbation:
        orbital, occupied, spin = (
            self.orbitals[index],
            bool(self.occupied[index]),
            self.spins[index],
        )
        density = orbital.double().square() / self.system.voxel
        if not self.finite:
            return self.frozen.second_order(density, spin)
        curvature, up, down = self.frozen.finite(density, occupied, spin)
        if self.gradient_terms:
            slopes = self._density_with_gradient(orbital)
            curvature += self.gradient_terms.curvature(slopes, occupied, spin)
            if self.settings.screening == "gradient":
                terms = self.gradient_terms.potentials(slopes, occupied, spin)
                more = terms[:, 0] - self.grid.divergence(terms[:, 1:].float())
                up, down = up + more[0], down + more[1]
        return Perturbation(curvature, up, down)

    def _density_with_gradient(self, orbital: Tensor) -> Tensor:
        """An orbital's density (4, points), of which the grid need not hold all waves."""
        factors = torch.tensor([[1], [2], [2], [2]]) / self.system.voxel
        return self.grid.with_gradient(orbital).mul_(orbital).mul_(factors)

    def _with_gradient(self, channel: Orbitals) -> Tensor:
        """A channel's density with its gradient, (4, points)."""
        mesh, shape = self.supercell, self.system.shape
        total = torch.zeros(4, math.prod(shape) // len(mesh), dtype=torch.float64)

        def in_cell(orbital: Tensor) -> Tensor:
            return mesh.split(self._density_with_gradient(orbital), shape).sum(0)

        for orbitals in channel.values[: channel.n_occupied].split(cores()):
            total += sum(in_parallel(in_cell, orbitals))
        return self.system.occupation * mesh.repeated(total, shape)


def checked_alphas(
    system: System, response: Response, indices: Tensor, relaxation: Tensor, spin: Tensor
) -> Tensor:
    """α (k,) of these orbitals, from their relaxation and the spin channel's part of it."""
    unscreened = response.unscreened[indices]
    alphas = alpha_of(response.curvature[indices], relaxation, response.image, unscreened)
    state, change = spin_instability(system)
    if (share := (spin / unscreened).max()) > SOFT_SPIN:
        warn(
            f"{state} is close to {change}, so linear response makes α too low, "
            f"by up to {share:.1f}."
        )
    if system.magnetic and _OVERSCREENED < alphas.min() <= 0:  # as kcw.x finds in NiO too
        warn(
            "the moments yield so easily that they screen an orbital's whole curvature "
            f"(α = {alphas.min():.2f}), so KI hardly moves its level. Its true shift may be larger."
        )
    elif not alphas.min() > 0:
        raise KoopnetError(
            f"the response outgrows an orbital's own curvature (α = {alphas.min():.2f}). "
            f"{state.capitalize()} may be close to {change}, or the cell too small."
        )
    return alphas


def spin_instability(system: System) -> tuple[str, str]:
    """The names of the ground state and of what it may be unstable to, for messages."""
    if system.magnetic:
        return "this spin state", "a change of its moments"
    return "the closed shell", "spin polarization"


def check_minority(channels: Sequence[Orbitals], functional: str) -> None:
    """A GGA's correlation potential diverges for a spin that has none of the density."""
    total = channels[0].density + channels[1].density
    for name, own in zip(SPINS, channels, strict=True):
        shares = own.values[own.n_occupied :].square() @ (own.density / (total + 1e-30)).float()
        if functional != "lda" and own.n_occupied and shares.min() < _ALONE:
            warn(
                f"an empty orbital of spin {name} lies where that spin has almost no electron. "
                f"{functional.upper()} repels it from there, so its level may be 1 eV too high. "
                "engine.functional=lda does not."
            )
