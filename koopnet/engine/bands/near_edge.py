"""KI's levels a small step from a k-point, by k·p.

Between the points of the path, the KI correction follows the base functional's occupied states as
they mix with the empty ones. That would leave the masses those of the base functional, which are
far too light where its gap is too narrow. A self-energy is of short range, and does not follow that
mixing. So the correction is here held as it is at the k-point, but for the exchange, whose
change with k adds to the velocity.
"""

import math

import torch
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.engine.bands.interpolation import Dispersion, coupling_of, without_lift
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.koopmans.exchange import FADED, SMOOTH, interaction
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.grid import volume
from koopnet.numerics.products import lowest_eigenpairs, matmul, nearest_unitary
from koopnet.numerics.units import HARTREE
from koopnet.runtime.cores import in_parallel

_WINDOW = 6.0 / HARTREE  # from the gap, within which states feel the change of the exchange
_STEP = 0.01  # bohr⁻¹, of the finite differences of the interaction


class NearEdge:
    """The levels around ``k``, given the crystal's :func:`smoothed` occupied ``orbitals``."""

    def __init__(self, dispersion: Dispersion, orbitals: Orbitals, k: Tensor) -> None:
        self.ground, self.k, self.count = dispersion.ground, k, dispersion.n_bands
        levels, n = self.ground.at(k, torch.zeros(3)), self.ground.n_occupied
        self.rows, self.correction = levels.lowest(), dispersion.correction(levels)
        low, high = levels.energies[n - 1] - _WINDOW, levels.energies[n] + _WINDOW
        self.near = slice(int((levels.energies < low).sum()), int((levels.energies < high).sum()))
        filled = n - self.near.start
        self.slopes = HARTREE * _exchange_slopes(orbitals, levels, self.rows[self.near], filled)

    def __call__(self, step: Tensor) -> Tensor:
        """The levels (bands,) in eV at k + ``step``, which is in bohr⁻¹."""
        levels, correction = self.ground.at(self.k, step), self.correction.clone()
        powers = torch.cat([step, step.outer(step).flatten() / 2]).to(self.slopes)
        correction[self.near, self.near] += torch.tensordot(powers, self.slopes, 1)
        carried = nearest_unitary(levels.overlaps(self.rows).to(correction))
        matrix = without_lift(levels) + matmul(matmul(carried, correction), carried.mH)
        if self.ground.system.spin_orbit:
            spinors = spinor_matrix(matrix, coupling_of(self.ground.system, levels))
            return lowest_eigenpairs(spinors, self.count)[0]
        return torch.linalg.eigvalsh(matrix)[: self.count]


def _exchange_slopes(orbitals: Orbitals, levels: Levels, rows: Tensor, filled: int) -> Tensor:
    """The 3 first and 9 second derivatives in k of the exchange, (12, m, m).

    They are between the periodic parts ``rows`` (m, waves), of which the first are ``filled``.
    """
    system, mesh = orbitals.system, orbitals.system.supercell
    smooth = (levels.waves.nominal < SMOOTH**2 / 2).nonzero()[:, 0]
    states = levels.waves.only(smooth).to_grid(rows[:, smooth], system.shape)
    sums = mesh.to_k(mesh.split(orbitals.values[: system.n_occupied], system.whole.shape))
    fractions = system.points() @ system.cell.inverse()
    occupied = (torch.arange(len(rows)) < filled).double().diag()

    def through(index: int) -> Tensor:
        """The part of the occupied states at one k-point of the mesh."""
        other = mesh.k_points[index]
        partners = sums[index].conj() * torch.exp(2j * math.pi * (fractions @ other)).to(states)
        waves = PlaneWaves(system.cell, FADED**2 / 2, levels.waves.k - other)
        weights = _derivatives(waves.vectors)
        pairs = torch.cat([waves.from_grid(one * states, system.shape) for one in partners], 1)
        scaled = weights.float().repeat(1, len(partners))[:, None] * pairs
        # A state's exchange with itself does not change with k, but its sum over a mesh does.
        own = weights.sum(1)[:, None, None] * occupied
        return own - states.shape[1] * matmul(pairs.conj(), scaled.mT)

    return sum(in_parallel(through, range(len(mesh)))) / volume(system.whole.cell)


def _derivatives(vectors: Tensor) -> Tensor:
    """The gradient and the Hessian of the interaction at wavevectors (w, 3), as (12, w)."""

    def at(step: Tensor) -> Tensor:
        return interaction((vectors + step).square().sum(1))

    steps = _STEP * torch.eye(3).to(vectors)
    first = [(at(a) - at(-a)) / (2 * _STEP) for a in steps]
    second = [at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps for b in steps]
    return torch.cat([torch.stack(first), torch.stack(second) / (2 * _STEP) ** 2])
