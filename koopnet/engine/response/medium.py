"""The electrons of a ground state, as a medium that relaxes in an orbital's potential.

The potential has two parts. That of the charge acts alike on both spins, and that of the spin is
the rest. In a closed shell, each part has a Dyson equation of its own. With spin polarization, both
go through one equation for the two spins, and have a cross term.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.cost import GRIDS_PER_ORBITAL, MOST_VALUES
from koopnet.engine.response.bloch import BlochSusceptibility
from koopnet.engine.response.direct import DirectSusceptibility
from koopnet.engine.response.dyson import Solution, UnstableError, coupled_response
from koopnet.engine.response.susceptibility import SpinSusceptibility, Susceptibility, side_by_side
from koopnet.engine.response.tiled import TiledSusceptibility
from koopnet.engine.scf.checks import spin_advice
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.terms.hartree import Coulomb
from koopnet.engine.xc import lda_kernels
from koopnet.numerics.units import HARTREE

_NOTHING = 1e-12  # bohr⁻³
_SPLIT, _MOST_PAIRS = 2.5 / HARTREE, 100  # the transitions that may lie within a degenerate level
_DEGENERATE, _DISTINCT = 1.7, 2.2  # a transition's energy over its exchange integral


class Relaxation(NamedTuple):
    """The parts (k,) of R, in hartree."""

    charge: Tensor
    spin: Tensor
    third_order: Tensor

    def total(self) -> Tensor:
        return self.charge + self.spin + self.third_order


class Medium:
    """The screening medium of a closed shell. Atomic units.

    Args:
        system: Its supercell gives the grid.
        chis: The response of the independent electrons, for each channel that has any.
        densities: (points,), each channel's.
        kernel: The spectrum of the Hartree kernel, if that is not the system's own.
    """

    def __init__(
        self,
        system: System,
        chis: Sequence[Susceptibility],
        densities: Sequence[Tensor],
        kernel: Tensor | None = None,
    ) -> None:
        self.system, self.device = system, chis[0].gaps.device
        self.n_points = len(chis) * len(densities[0])
        self.coulomb = Coulomb(system.whole, self.device, torch.float32, kernel)
        self._prepare(chis, densities)

    @staticmethod
    def of(
        grounds: Sequence[GroundState],
        densities: Sequence[Tensor],
        compression: float | None = None,
        device: torch.device | str = "cpu",
        kernel: Tensor | None = None,
    ) -> "Medium":
        """The whole supercell's medium, prepared for many orbitals if it has a ``compression``."""
        chis = [_susceptibility(g, compression, device) for g in grounds if g.n_occupied]
        medium = medium_of(grounds[0].system, chis, densities, kernel)
        if isinstance(medium, PolarizedMedium) and grounds[0].system.at_gamma:
            medium.hold_open_shells([ground for ground in grounds if ground.n_occupied])
        return medium

    def joined(self, elements: Sequence[Tensor]) -> Tensor:
        """The matrix elements of ``chi``, from those of its channels."""
        return elements[0]

    def split(self, potentials: Tensor) -> Tensor:
        """The charge's and the spin's part (2, k, ``n_points``) of some ``potentials``.

        Those are Δv↑ and Δv↓, (2, k, points), and are overwritten.
        """
        up, down = potentials = potentials.to(self.device)
        up.add_(down).div_(2)
        down.neg_().add_(up)
        return potentials

    def charge_kernel(self, densities: Tensor) -> Tensor:
        return self.coulomb(densities).addcmul_(self.local[0], densities)

    def spin_kernel(self, densities: Tensor) -> Tensor:
        return self.local[1] * densities

    def blocks(self, indices: Tensor, memory_gb: float) -> Sequence[Tensor]:
        """Equal blocks of orbitals whose response fits in that memory."""
        each = 4 * (GRIDS_PER_ORBITAL * self.n_points + 4 * self.chi.gaps.numel())
        count = math.ceil(len(indices) * each / (memory_gb * 1e9))
        return indices.tensor_split(min(len(indices), count))

    def solve(
        self,
        kernel: Callable[[Tensor], Tensor],
        potentials: Tensor,
        elements: Tensor,
        tolerance: Tensor,
    ) -> Solution:
        """The :func:`coupled_response`, with advice for a ground state that has no response."""
        try:
            return coupled_response(self.chi, kernel, potentials, elements, tolerance)
        except UnstableError:
            raise UnstableError(self._instability()) from None

    def relax(
        self,
        potentials: Tensor,
        elements: Sequence[Tensor],
        tolerance: Tensor,
        occupied: Tensor | None,
    ) -> Relaxation:
        """The relaxation in the :meth:`split` ``potentials``, whose matrix elements are given.

        Without ``occupied`` (k,), the response is linear.
        """
        by_spin = self.solve(self.spin_kernel, potentials[1], elements[1], tolerance)
        by_charge = self.solve(self.charge_kernel, potentials[0], elements[0], tolerance)
        charge, spin = by_charge.response, self._of_the_spin(potentials[1], by_spin, by_charge)
        if occupied is None:
            return Relaxation(charge, spin, torch.zeros_like(charge))
        # A hole binds the electrons around it, so they yield less than in linear response.
        third = self.chi.third_order(potentials[0] - self.charge_kernel(by_charge.densities))
        # As an exponent, it cannot take away more than there is.
        return Relaxation(
            charge, spin, charge * torch.expm1(third.where(occupied, -third) / charge)
        )

    def _prepare(self, chis: Sequence[Susceptibility], densities: Sequence[Tensor]) -> None:
        self.chi, half = chis[0], densities[0] / 2
        same, opposite, _ = self.system.pointwise(lda_kernels, half, half)
        self.local = (torch.stack([same + opposite, same - opposite]) / 2).float().to(self.device)

    def _of_the_spin(self, potentials: Tensor, by_spin: Solution, by_charge: Solution) -> Tensor:
        return by_spin.response

    def _instability(self) -> str:
        return (
            "the closed shell is unstable to spin polarization, so this is a magnet or an open "
            "shell, or has a broken bond or too small a cell. " + spin_advice(self.system.periodic)
        )


class PolarizedMedium(Medium):
    """The medium of two unlike spins, whose fields are those of a :class:`SpinSusceptibility`."""

    chi: SpinSusceptibility

    def hold_open_shells(self, grounds: Sequence[GroundState]) -> None:
        """Take out the transitions within a partly filled degenerate level, as OH has.

        They only turn the hole about, at no cost, so linear response diverges in them. Nothing but
        the hole itself splits such a level, by no more than about the two orbitals' exchange.
        """
        for ground, chi in zip(grounds, self.chi.spins, strict=True):
            n, gaps = ground.n_occupied, chi.gaps[:, 0]
            pairs = (gaps < _SPLIT).nonzero()[gaps[gaps < _SPLIT].argsort()[:_MOST_PAIRS]]
            for j, a in pairs.tolist():
                ends = (ground.gamma.values(slice(i, i + 1)) for i in (j, n + a))
                pair = torch.mul(*ends).to(self.device)
                split = gaps[j, a] * chi.voxel / (pair * self.coulomb(pair)).sum()
                gaps[j, a] /= ((split - _DEGENERATE) / (_DISTINCT - _DEGENERATE)).clamp(1e-6, 1)
        self.chi = SpinSusceptibility(self.chi.spins)

    def joined(self, elements: Sequence[Tensor]) -> Tensor:
        return side_by_side(elements)

    def split(self, potentials: Tensor) -> Tensor:
        """The charge's part is the mean over the electrons that are there to feel it."""
        felt = potentials.to(self.device)[self._spins].transpose(0, 1)
        charge = (self._shares * felt).sum(1, keepdim=True).expand_as(felt)
        return torch.stack([charge, felt - charge]).flatten(2)

    def charge_kernel(self, densities: Tensor) -> Tensor:
        spins = densities.unflatten(1, (len(self._spins), -1))
        potentials = self.coulomb(spins.sum(1))[:, None].repeat(1, len(self._spins), 1)
        for column, density in zip(self.local, spins.unbind(1), strict=True):
            potentials.addcmul_(column, density[:, None])
        return potentials.flatten(1)

    spin_kernel = charge_kernel

    def _prepare(self, chis: Sequence[Susceptibility], densities: Sequence[Tensor]) -> None:
        self.chi = SpinSusceptibility(chis)
        self._spins = [spin for spin, density in enumerate(densities) if density.any()]
        kernels = self.system.pointwise(lda_kernels, *densities)
        local = torch.stack(kernels)[torch.tensor([[0, 1], [1, 2]])]
        self.local = local[self._spins][:, self._spins].float().to(self.device)
        weights = torch.stack([densities[spin] + _NOTHING for spin in self._spins])
        self._shares = (weights / weights.sum(0)).float().to(self.device)

    def _of_the_spin(self, potentials: Tensor, by_spin: Solution, by_charge: Solution) -> Tensor:
        """The spin's relaxation with the cross term, made variational by the residuals."""
        pairs = (potentials, by_charge.densities), (by_spin.densities, by_charge.residuals)
        cross = torch.stack([torch.linalg.vecdot(*pair) for pair in pairs]).sum(0)
        return by_spin.response + 2 * self.chi.voxel * cross.cpu().double()

    def _instability(self) -> str:
        return (
            "this spin state is unstable: its moments want to change, or a degenerate level is "
            "partly filled. Try another engine.multiplicity or other engine.moments."
        )


def medium_of(
    system: System,
    chis: Sequence[Susceptibility],
    densities: Sequence[Tensor],
    kernel: Tensor | None = None,
) -> Medium:
    """The kind of :class:`Medium` that the system needs."""
    return (PolarizedMedium if system.polarized else Medium)(system, chis, densities, kernel)


def _susceptibility(
    ground: GroundState, compression: float | None, device: torch.device | str
) -> Susceptibility:
    system, energies = ground.system, ground.gamma.energies
    if not system.at_gamma:
        return BlochSusceptibility(ground, compression or 0, device)
    if compression is None or len(energies) * math.prod(system.shape) > MOST_VALUES:
        return DirectSusceptibility(ground)
    options = system.shape, system.voxel, compression, device, system.occupation
    return TiledSusceptibility(ground.gamma.values(), energies, ground.n_occupied, *options)
