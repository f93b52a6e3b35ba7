"""The self-consistent field of a periodic cell, at Γ or on a mesh of k-points."""

import math
from collections.abc import Sequence

import torch
from pyscf.lib.diis import DIIS
from scipy.optimize import brentq
from torch import Tensor

from koopnet.core.units import HARTREE
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.system.system import OCCUPATION, System
from koopnet.engine.terms.local import LocalPotential

_SMEARING = 0.15 / HARTREE  # lets levels cross on the way, and a metal show itself
_FLOAT32_FLOOR = 1e-10  # hartree, of the tolerance
_SPARE = 4  # empty orbitals that are followed too, in case they come down


class PeriodicSCF:
    """:meth:`solve` leaves the ``potential``, and the ``levels`` in it at each irreducible k-point.

    Args:
        system: It must have a plane-wave cutoff.
        xc: The functional's name in libxc.
        ke_cutoff: The density's cutoff in hartree.
        k_points: (K, 3), for a crystal that is not to use its own mesh.
    """

    def __init__(
        self, system: System, xc: str, ke_cutoff: float, k_points: Tensor | None = None
    ) -> None:
        self.system, self.n_occupied = system, system.n_occupied
        self.local = LocalPotential(system, xc, ke_cutoff)
        self._symmetry = system.symmetry.keeping(system.supercell) if system.crystal else None
        points: Sequence[tuple[Tensor | None, float]] = [(None, 1.0)]
        k_points = system.supercell.k_points if k_points is None else k_points
        if self._symmetry and k_points.any():
            points = self._symmetry.irreducible(k_points)
        self.levels = [Levels(system, self.local.shape, k) for k, _ in points]
        self.weights = [weight for _, weight in points]

    def solve(self, tolerance: float, max_cycles: int, density: Tensor | None = None) -> bool:
        """Whether it converged. It starts from ``density``, or else from the free atoms."""
        density = self.local.free_atoms() if density is None else density
        self.potential = self._symmetrized(self.local(density))
        width, mixer, converged = _SMEARING, _Mixer(self.local), False
        for levels in self.levels:
            levels.solve(self.potential)

        for _ in range(max_cycles):
            fillings = self._fill(width)
            states = [
                (s.lowest(len(f) + _SPARE), f) for s, f in zip(self.levels, fillings, strict=True)
            ]
            found = self.density([rows[: len(f)] * f.sqrt().float()[:, None] for rows, f in states])
            density, error = mixer(density, found)
            if error < max(tolerance, _FLOAT32_FLOOR):
                top, bottom = self.edges()
                whole = all(len(filling) == self.n_occupied for filling in fillings)
                if converged := whole or bottom - top < _SMEARING / 3:
                    break
                width, mixer = 0.0, _Mixer(self.local)
            self.potential = self._symmetrized(self.local(density))
            for levels, (rows, filling) in zip(self.levels, states, strict=True):
                levels.follow(self.potential, rows, len(filling))
        for levels in self.levels:
            levels.solve(self.potential)
        return converged

    def edges(self) -> tuple[float, float]:
        """The highest occupied and the lowest empty level."""
        pairs = torch.stack([s.energies[self.n_occupied - 1 :][:2] for s in self.levels])
        return float(pairs[:, 0].max()), float(pairs[:, 1].min())

    def density(self, orbitals: Sequence[Tensor]) -> Tensor:
        """Of the occupied orbitals (n, waves) at each k-point."""
        shape = self.local.shape
        total = torch.zeros(math.prod(shape))
        for levels, weight, rows in zip(self.levels, self.weights, orbitals, strict=True):
            for batch in levels.waves.batches(rows, shape) if len(rows) else []:
                for values in levels.waves.to_grid(batch, shape):
                    for part in (values.real, values.imag) if values.is_complex() else [values]:
                        total.addcmul_(part, part, value=weight)
        voxel = self.local.volume / len(total)
        return self._symmetrized(total.view(shape).double() * (OCCUPATION / voxel))

    def _symmetrized(self, values: Tensor) -> Tensor:
        return self._symmetry.scalar(values) if self._symmetry else values

    def _fill(self, width: float) -> list[Tensor]:
        """At each k-point, the occupations, from 0 to 1, of the levels that have any."""
        top, bottom = self.edges()
        if not width or bottom - top >= 7 * width:
            return [torch.ones(self.n_occupied, dtype=torch.float64)] * len(self.levels)

        def fillings(level: float) -> list[Tensor]:
            return [torch.erfc((s.energies - level) / width) / 2 for s in self.levels]

        def surplus(level: float) -> float:
            pairs = zip(self.weights, fillings(level), strict=True)
            return sum(weight * float(f.sum()) for weight, f in pairs) - self.n_occupied

        level = brentq(surplus, min(top, bottom) - 1, max(top, bottom) + 1)
        return [filling[filling > 1e-7] for filling in fillings(level)]


class _Mixer:
    """Pulay's mixing, with long waves damped as a semiconductor screens them."""

    def __init__(self, local: LocalPotential) -> None:
        self.local, self.diis = local, DIIS(incore=True)
        self.diis.space, self.diis.verbose = 10, 0
        self.step = 0.8 * (local.g2 + 0.2) / (local.g2 + 0.6)
        self.metric = (local.coulomb * local.volume * local.sphere).sqrt()

    def __call__(self, given: Tensor, found: Tensor) -> tuple[Tensor, float]:
        """The next density, and about the Hartree energy of the difference."""
        residual = self.local.to_spectrum(found - given)
        error = torch.view_as_real(residual * self.metric).flatten()
        trial = found + self.local.to_values((self.step - 1) * residual)
        mixed = self.diis.update(trial.numpy(), 1e3 * error.numpy())
        return torch.from_numpy(mixed), float(error @ error)
