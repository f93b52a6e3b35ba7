"""The self-consistent field of a periodic cell at Γ.

Each basis function is a fixed sum of plane waves, and every matrix comes from those sums. So the
basis spans a part of a plane-wave calculation, and no level can fall below that calculation's,
however nearly dependent the functions are.
"""

import math
from functools import cached_property

import torch
from pyscf.lib.diis import DIIS
from scipy.optimize import brentq
from torch import Tensor

from koopnet.core.units import HARTREE
from koopnet.engine.kohn_sham import KohnSham, LocalPotential
from koopnet.engine.system import System

_DEPENDENT = 1e-6  # the overlap eigenvalue below which a combination is dropped
_SMEARING = 0.15 / HARTREE  # lets levels cross on the way, and a metal show itself
_FLOAT32_FLOOR = 1e-10  # hartree, of the tolerance
_SPARE = 4  # empty orbitals that are followed too, in case they come down
_FAR = 0.1  # of an orbital's weight
_COLUMNS = 8192  # plane waves in float64 at once


class PeriodicSCF:
    """After :meth:`solve`, ``vectors`` (states, states) give the orbitals in the rows of ``basis``.

    Args:
        system: It must have a plane-wave cutoff.
        xc: The functional's name in libxc.
        ke_cutoff: The density's cutoff in hartree.
    """

    def __init__(self, system: System, xc: str, ke_cutoff: float) -> None:
        self.system, self.n_occupied = system, system.electrons // 2
        self.local = LocalPotential(system, xc, ke_cutoff)
        self.hamiltonian = KohnSham(system, system.waves(), self.local.shape)
        self.basis = system.in_waves(self.hamiltonian.waves)
        self.overlap, self.to_functions = orthonormalize(self.basis)

    def solve(self, tolerance: float, max_cycles: int, guess: Tensor | None = None) -> bool:
        """Whether it converged. ``guess`` holds occupied orbitals (functions, k) to start from."""
        if guess is None:
            density = self.local.free_atoms()
        else:
            vectors = self.to_functions.T @ self.overlap @ guess
            density = self._density(vectors.T.float() @ self.basis, torch.ones(guess.shape[1]))
        self.potential = self.local(density)
        width, mixer, converged = _SMEARING, _Mixer(self.local), False
        levels = _Levels(self.hamiltonian, self.basis, self.potential)

        for _ in range(max_cycles):
            energies = levels.energies
            filling = _fill(energies, self.n_occupied, width)
            orbitals = levels.lowest(len(filling) + _SPARE)
            density, error = mixer(density, self._density(orbitals[: len(filling)], filling))
            if error < max(tolerance, _FLOAT32_FLOOR):
                gap = energies[self.n_occupied] - energies[self.n_occupied - 1]
                if converged := len(filling) == self.n_occupied or bool(gap < _SMEARING / 3):
                    break
                width, mixer = 0.0, _Mixer(self.local)
            self.potential = self.local(density)
            levels.follow(self.potential, orbitals, len(filling))
        levels.rebuild(self.potential)
        self.matrix, self.energies, self.vectors = levels.matrix, levels.energies, levels.vectors
        return converged

    @cached_property
    def occupied(self) -> Tensor:
        """(occupied, waves)."""
        return self.vectors[:, : self.n_occupied].T.float() @ self.basis

    def _density(self, orbitals: Tensor, filling: Tensor) -> Tensor:
        waves, shape = self.hamiltonian.waves, self.local.shape
        total = torch.zeros(math.prod(shape))
        for batch in waves.batches(orbitals * filling.sqrt().float()[:, None], shape):
            for values in waves.to_grid(batch, shape):
                total.addcmul_(values, values)
        return total.view(shape).double() * (2 * len(total) / self.local.volume)


def orthonormalize(rows: Tensor) -> tuple[Tensor, Tensor]:
    """In place, perhaps to fewer rows. Returns their overlap, and the transform (old, new)."""
    overlap = torch.zeros(len(rows), len(rows), dtype=torch.float64)
    for part in rows.split(_COLUMNS, dim=1):
        values = part.double().numpy()  # NumPy sees that the product is symmetric
        overlap += torch.from_numpy(values @ values.T)
    weights, vectors = torch.linalg.eigh(overlap)
    transform = (vectors / weights.clamp(min=_DEPENDENT).sqrt())[:, weights > _DEPENDENT]
    for part in rows.split(_COLUMNS, dim=1):
        part[: transform.shape[1]] = transform.T @ part.double()
    rows.resize_(transform.shape[1], rows.shape[1])
    return overlap, transform


class _Levels:
    """The eigenpairs of the Hamiltonian in an orthonormal ``basis``, as its potential changes."""

    def __init__(self, hamiltonian: KohnSham, basis: Tensor, potential: Tensor) -> None:
        self.hamiltonian, self.basis = hamiltonian, basis
        self.rebuild(potential)

    def rebuild(self, potential: Tensor) -> None:
        self.matrix = self.exact = self.hamiltonian.matrix(self.basis, potential)
        self.known = potential
        self.energies, self.vectors = torch.linalg.eigh(self.matrix)

    def lowest(self, count: int) -> Tensor:
        """(count, waves)."""
        return self.vectors[:, :count].T.float() @ self.basis

    def follow(self, potential: Tensor, lowest: Tensor, filled: int) -> None:
        """Let only the ``lowest`` orbitals feel the new potential, at a fraction of the cost.

        The rest of the matrix is out of date, and serves as the preconditioner. That fails if a
        filled orbital moves far, as when d levels cross, and then the whole is built anew.
        """
        old = self.vectors[:, : len(lowest)]
        images = self.basis @ self.hamiltonian.local(lowest, potential - self.known).T
        change = images + (self.exact - self.matrix) @ old
        change = (change - old @ (old.T @ change) / 2) @ old.T
        self.matrix = self.matrix + change + change.T
        self.energies, self.vectors = torch.linalg.eigh(self.matrix)
        if (old.T @ self.vectors[:, :filled]).square().sum(0).min() < 1 - _FAR:
            self.rebuild(potential)


def _fill(energies: Tensor, count: int, width: float) -> Tensor:
    """The occupations, from 0 to 1, of the levels that have any."""
    if energies[count] - energies[count - 1] >= 7 * width:
        return torch.ones(count, dtype=energies.dtype)

    def filling(level: float) -> Tensor:
        return torch.erfc((energies - level) / width) / 2

    ends = float(energies[0]) - 1, float(energies[count]) + 1
    occupations = filling(brentq(lambda level: float(filling(level).sum()) - count, *ends))
    return occupations[occupations > 1e-7]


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
