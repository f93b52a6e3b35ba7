"""The self-consistent field of a periodic cell, at Γ or on a mesh of k-points."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from pyscf.lib.diis import DIIS
from scipy.optimize import brentq
from torch import Tensor

from koopnet.engine.pseudo.gth import load_pseudo
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.engine.terms.local import LocalPotential
from koopnet.engine.xc import LDA
from koopnet.numerics.grid import resampled
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel

_SMEARING = 0.15 / HARTREE  # lets levels cross on the way, and a metal show itself
_FLOAT32_FLOOR = 1e-10  # hartree, of the tolerance
_SPARE = 4  # empty orbitals that are followed too, in case they come down
_STALLED, _TURNING = 4, 50  # cycles without progress, and their error over the tolerance
_SPIN_STEP, _SPIN_METRIC = 0.9, 2.0  # in the mixing; the second is in place of 4π/G², in bohr²


class SpinChannel:
    """One spin's ``levels`` at each irreducible k-point, in its ``potential``."""

    potential: Tensor
    given: Tensor  # the density that made that potential

    def __init__(
        self,
        system: System,
        local: LocalPotential,
        levels: list[Levels],
        weights: Sequence[float],
        symmetry: Symmetry | None,
    ) -> None:
        self.system, self.local, self.levels, self.weights = system, local, levels, weights
        self._symmetry = symmetry

    @property
    def n_occupied(self) -> int:
        return self.system.n_occupied

    def edges(self) -> tuple[float, float]:
        """The highest occupied and the lowest empty level."""
        n = self.n_occupied
        top = max(float(s.energies[n - 1]) for s in self.levels) if n else -math.inf
        return top, min(float(s.energies[n]) for s in self.levels)

    def density(self, orbitals: Sequence[Tensor]) -> Tensor:
        """The density of the occupied orbitals (n, waves) at each k-point."""
        shape = self.local.shape

        def at(k: int) -> Tensor:
            waves, total = self.levels[k].waves, torch.zeros(math.prod(shape))
            for batch in waves.batches(orbitals[k], shape) if len(orbitals[k]) else []:
                for values in waves.to_grid(batch, shape):
                    for part in (values.real, values.imag) if values.is_complex() else [values]:
                        total.addcmul_(part, part, value=self.weights[k])
            return total

        total = torch.stack(in_parallel(at, range(len(self.levels)))).sum(0)
        voxel = self.local.volume / len(total)
        return self.symmetrized(total.view(shape).double() * (self.system.occupation / voxel))

    def symmetrized(self, values: Tensor) -> Tensor:
        return self._symmetry.scalar(values) if self._symmetry else values

    def solve(self) -> None:
        in_parallel(lambda levels: levels.solve(self.potential), self.levels)

    def follow(self, states: Sequence[tuple[Tensor, Tensor]]) -> None:
        """:meth:`Levels.follow` at each k-point, given the lowest rows and their fillings."""

        def at(k: int) -> None:
            rows, filling = states[k]
            self.levels[k].follow(self.potential, rows, len(filling))

        in_parallel(at, range(len(self.levels)))


class PeriodicSCF:
    """:meth:`solve` leaves its result in the ``channels``, of which a closed shell has one.

    Unless the system's spin is ``stated``, the two spins share one Fermi level, and so find their
    own numbers of electrons.

    Args:
        system: It must have a plane-wave cutoff.
        xc: The functional's name.
        ke_cutoff: The density's cutoff in hartree.
        k_points: (K, 3), for a crystal that is not to use its own mesh.
    """

    def __init__(
        self, system: System, xc: str, ke_cutoff: float, k_points: Tensor | None = None
    ) -> None:
        self.system, self.local = system, LocalPotential(system, xc, ke_cutoff)
        symmetry = system.symmetry.keeping(system.supercell) if system.crystal else None
        points: Sequence[tuple[Tensor | None, float]] = [(None, 1.0)]
        k_points = system.supercell.k_points if k_points is None else k_points
        if symmetry and k_points.any():
            points = symmetry.irreducible(k_points)
        levels = in_parallel(partial(Levels, system, self.local.shape), (k for k, _ in points))
        weights = [weight for _, weight in points]
        self.channels = [  # which share their basis
            SpinChannel(own, self.local, list(map(copy.copy, levels)), weights, symmetry)
            for own in system.channels
        ]
        # In an antiferromagnet, spin down is the image of spin up.
        self._solved = self.channels[:1] if system.flips else self.channels
        self._groups = [[one] for one in self._solved] if system.stated else [self._solved]

    def solve(self, tolerance: float, max_cycles: int, density: Tensor | None = None) -> bool:
        """Whether it converged. It starts from each channel's ``density``, or from free atoms."""
        # Smearing would even out the very orbitals that a spin-polarized start has chosen.
        width = 0.0 if density is not None and self.system.polarized else _SMEARING
        density = self._free_atoms() if density is None else density
        self._set_potentials(density)
        mixer, converged = _Mixer(self.local), False
        for channel in self._solved:
            channel.solve()

        for _ in range(max_cycles):
            self._count_electrons()
            fillings = [each for group in self._groups for each in _fill(group, width)]
            states = [
                [(s.lowest(len(f) + _SPARE), f) for s, f in zip(channel.levels, own, strict=True)]
                for channel, own in zip(self._solved, fillings, strict=True)
            ]
            found = [
                channel.density([rows[: len(f)] * f.sqrt().float()[:, None] for rows, f in own])
                for channel, own in zip(self._solved, states, strict=True)
            ]
            if len(found) < len(self.channels) and self.system.flips:
                found.append(self.system.flips.scalar(found[0]))
            density, error = mixer(density, torch.stack(found))
            if error < max(tolerance, _FLOAT32_FLOOR) or self._only_turns(mixer.errors, tolerance):
                pairs = zip(self._solved, fillings, strict=True)
                whole = all(len(f) == channel.n_occupied for channel, own in pairs for f in own)
                if converged := whole or self._is_metal():
                    break
                width, mixer = 0.0, _Mixer(self.local)
            self._set_potentials(density)
            for channel, own in zip(self._solved, states, strict=True):
                channel.follow(own)
        for channel in self.channels:
            channel.solve()
        return converged

    def polarized_by(self, spin: Tensor) -> Tensor:
        """The two spins' densities, from the free atoms' and a ``spin`` density on any grid."""
        total, spin = self.local.free_atoms(), resampled(spin, self.local.shape)
        return torch.stack([total + spin, total - spin]) / 2

    def _only_turns(self, errors: Sequence[float], tolerance: float) -> bool:
        """Whether all that is left is the slow turning of a hole in a degenerate level, as in NO.

        Only the cell's shape and its grid drive that, and it moves no level.
        """
        recent = errors[-_STALLED:]
        small = len(recent) == _STALLED and max(recent) < _TURNING * tolerance
        return self.system.magnetic and small and recent[-1] > recent[0] / 2

    def _is_metal(self) -> bool:
        """Whether smearing shows a metal.

        Whole occupations may yet split an open shell's degenerate level.
        """
        gap = min(bottom - top for top, bottom in map(shared_edges, self._groups))
        return gap < (-_SMEARING if self.system.polarized else _SMEARING / 3)

    def _free_atoms(self) -> Tensor:
        """The free atoms' density with their moments.

        Any further unpaired electrons are spread over all atoms.
        """
        if (system := self.system).unpaired is None:
            return self.local.free_atoms()[None]
        moments = torch.tensor(system.atoms.get_initial_magnetic_moments())
        charges = torch.tensor([load_pseudo(system.pseudo, s).charge for s in system.atoms.symbols])
        rest = system.stated * (system.unpaired - moments.sum()) / system.electrons
        return self.polarized_by(self.local.free_atoms((moments / charges + rest).clamp(-1, 1)))

    def _set_potentials(self, density: Tensor) -> None:
        potentials = self.local(density.squeeze(0)).view_as(density)
        for channel, given, potential in zip(self.channels, density, potentials, strict=True):
            if not channel.n_occupied:  # for which a GGA's potential is infinite
                potential = self.local(density, LDA)[channel.system.spin]
            channel.given, channel.potential = given, channel.symmetrized(potential)

    def _count_electrons(self) -> None:
        """Give each spin the whole number that is nearest to what one Fermi level gives it."""
        if self.system.stated or len(self._solved) == 1:
            return
        up, electrons = self.channels[0], self.system.electrons
        count = round(_count(up, _smeared(up, _fermi_level(self.channels, _SMEARING), _SMEARING)))
        if count != up.n_occupied:
            self.system = replace(self.system, unpaired=2 * count - electrons)
            for channel, own in zip(self.channels, self.system.channels, strict=True):
                channel.system = own


def shared_edges(channels: Sequence[SpinChannel]) -> tuple[float, float]:
    """The highest occupied and the lowest empty level of any of them."""
    tops, bottoms = zip(*(channel.edges() for channel in channels), strict=True)
    return max(tops), min(bottoms)


def _fill(channels: Sequence[SpinChannel], width: float) -> list[list[Tensor]]:
    """The occupations, from 0 to 1, of the levels that have any, for each channel and k-point."""
    top, bottom = shared_edges(channels)
    if not width or bottom - top >= 7 * width:
        return [[torch.ones(c.n_occupied, dtype=torch.float64)] * len(c.levels) for c in channels]
    level = _fermi_level(channels, width)
    return [[f[f > 1e-7] for f in _smeared(channel, level, width)] for channel in channels]


def _fermi_level(channels: Sequence[SpinChannel], width: float) -> float:
    def surplus(level: float) -> float:
        return sum(_count(c, _smeared(c, level, width)) - c.n_occupied for c in channels)

    edges = shared_edges(channels)
    return brentq(surplus, min(edges) - 1, max(edges) + 1)


def _smeared(channel: SpinChannel, level: float, width: float) -> list[Tensor]:
    return [torch.erfc((s.energies - level) / width) / 2 for s in channel.levels]


def _count(channel: SpinChannel, fillings: Sequence[Tensor]) -> float:
    return sum(w * float(f.sum()) for w, f in zip(channel.weights, fillings, strict=True))


class _Mixer:
    """Pulay's mixing, with long waves of the charge damped as a semiconductor screens them."""

    def __init__(self, local: LocalPotential) -> None:
        self.local, self.diis = local, DIIS(incore=True)
        self.diis.space, self.diis.verbose = 10, 0
        self.errors: list[float] = []
        self.step = 0.8 * (local.grid.g2 + 0.2) / (local.grid.g2 + 0.6)
        self.metric = (local.grid.coulomb.real * local.volume * local.sphere).sqrt()

    def __call__(self, given: Tensor, found: Tensor) -> tuple[Tensor, float]:
        """The channels' next densities, and about the Hartree energy of the difference."""
        local, residuals = self.local, self.local.to_spectrum(found - given)
        charge = residuals.sum(0)
        errors, held = [charge * self.metric], (self.step - 1) * charge / len(found)
        if len(found) > 1:
            spin = residuals[0] - residuals[1]
            errors.append(spin * math.sqrt(_SPIN_METRIC * local.volume) * local.sphere)
            held = held + (_SPIN_STEP - 1) * torch.stack([spin, -spin]) / 2
        error = torch.view_as_real(torch.stack(errors)).flatten()
        mixed = self.diis.update((found + local.to_values(held)).numpy(), 1e3 * error.numpy())
        self.errors.append(float(error @ error))
        return torch.from_numpy(mixed), self.errors[-1]
