"""The DFT and the KI levels of a crystal at any k-point, and along lines between such points.

The DFT Hamiltonian is solved at that very point. Only the KI correction is interpolated, through
the Wannier functions, and it is small and of short range. Any spin-orbit coupling is added last,
between all states of the basis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.core.products import lowest_eigenpairs, matmul
from koopnet.core.units import HARTREE
from koopnet.engine.bands.tight_binding import TightBinding
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.record import Record
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.terms.spin_orbit import spin_orbit_in_waves
from koopnet.engine.wannier.descent import nearest_unitary

_LEAST_EMPTY = 4  # bands that are given
_SPARE = 8  # more are followed, since the highest ones are lost where others cross them


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The lowest m levels at one k-point. The first axis is DFT, and then KI.

    Attributes:
        energies: (2, m) in eV.
        levels: The base functional's states, without spin-orbit coupling.
        mixtures: (2, m, spins, states), the levels' own states in terms of those.
        scalar_edges: (3, 2), the highest occupied and lowest empty level without spin-orbit
            coupling. The third row is DFT's with any lift.
        inversion: How many electrons that coupling lifts from KI's occupied states to empty ones.
    """

    energies: Tensor
    levels: Levels
    mixtures: Tensor
    scalar_edges: Tensor
    inversion: float

    def overlaps(self, other: "Spectrum") -> Tensor:
        """(2, m, m′), ⟨this|other⟩ between the long waves of the states' periodic parts."""
        (waves, ours), (their_waves, theirs) = self._long_waves, other._long_waves
        here, there = waves.shared_with(their_waves)
        scalar = matmul(ours[:, here].conj(), theirs[:, there].T).to(self.mixtures)
        return (self.mixtures.conj() @ scalar).flatten(2) @ other.mixtures.flatten(2).mT

    def leak(self, other: "Spectrum", n: int) -> float:
        """The largest share of one of its n occupied KI states that is empty in the ``other``."""
        return float(torch.linalg.matrix_norm(self.overlaps(other)[1, :n, n:], 2)) ** 2

    def projections(self, functions: Tensor) -> Tensor:
        """(m, spins, f), ⟨function|KI's state⟩ of some ``functions`` (f, waves)."""
        return self.mixtures[1] @ self.levels.overlaps(functions).conj().to(self.mixtures)

    @cached_property
    def _long_waves(self) -> tuple[PlaneWaves, Tensor]:
        """Those of the inner shells, which suffice to follow a state from k-point to k-point."""
        basis, waves = self.levels.basis, self.levels.waves
        waves = waves.only(waves.nominal <= basis.cutoffs[(len(basis.cutoffs) - 1) // 2])
        return waves, basis.combine(self.levels.vectors.T, waves)


class Dispersion:
    """``orbitals`` (n, points) are the Wannier functions of ``record``, in the supercell.

    With spin-orbit coupling, ``n_occupied`` and ``n_bands`` count spinors.
    """

    def __init__(self, ground: GroundState, record: Record, orbitals: Tensor) -> None:
        self.ground, self.system = ground, record.system
        self.model, n = TightBinding(record, orbitals), ground.n_occupied
        self.spins = 1 + self.system.spin_orbit
        self.n_occupied = self.spins * n
        self.n_bands = self.spins * (n + max(len(orbitals) - n, _LEAST_EMPTY))

    def at(self, k: Tensor, step: Tensor | None = None) -> Spectrum:
        """Or a ``step`` in bohr⁻¹ from k, with a basis that follows smoothly from that at k."""
        levels, n = self.ground.at(k, step), self.ground.n_occupied
        lifted = HARTREE * levels.energies
        hamiltonian = lifted.diag().to(torch.cdouble)
        if levels.lift is not None:
            hamiltonian -= HARTREE * levels.lift
        moved = k if step is None else k + self.system.cell @ step / (2 * math.pi)
        both = torch.linalg.eigh(hamiltonian), self._corrected(hamiltonian, levels, moved)
        energies, vectors = map(torch.stack, zip(*both, strict=True))
        edges, inversion = torch.cat([energies, lifted[None]])[:, n - 1 : n + 1], 0.0
        count = min(self.n_bands + self.spins * _SPARE, self.spins * len(lifted))
        if self.system.spin_orbit:
            coupling = HARTREE * spin_orbit_in_waves(self.system, levels.waves, levels.overlaps)
            scalar = matmul(vectors * energies[:, None], vectors.mH)
            found = (lowest_eigenpairs(spinor_matrix(one, coupling), count) for one in scalar)
            energies, vectors = map(torch.stack, zip(*found, strict=True))
            inversion = float(vectors[1, 2 * n :, : 2 * n].abs().square().sum())
        mixtures = vectors[..., :count].unflatten(1, (len(lifted), -1)).permute(0, 3, 2, 1)
        return Spectrum(energies[:, :count], levels, mixtures, edges, inversion)

    def _corrected(self, hamiltonian: Tensor, levels: Levels, k: Tensor) -> tuple[Tensor, Tensor]:
        """KI's levels, and its states as columns, from DFT's matrix between the ``levels``."""
        n = self.ground.n_occupied
        sums = levels.waves.from_grid(self.model.bloch_sums(k), self.system.shape)
        overlaps, blocks = levels.overlaps(sums).to(torch.cdouble), []
        fillings = (slice(n), slice(n, None)), self.model.corrections_at(k), self.model.corrections
        for part, matrix, in_cells in zip(*fillings, strict=True):
            # States beyond the Wannier functions get their mean shift.
            mean, frame = in_cells[0].diag().mean(), nearest_unitary(overlaps[part, part])
            rest = frame @ (matrix - mean * torch.eye(len(matrix))) @ frame.mH
            rest.diagonal().add_(mean)
            blocks.append(torch.linalg.eigh(hamiltonian[part, part] + rest))
        energies, vectors = zip(*blocks, strict=True)
        return torch.cat(energies), torch.block_diag(*vectors)


def between(
    places: Sequence[float],
    nodes: Sequence[Spectrum],
    operators: Sequence[Tensor],
    fractions: Tensor,
) -> tuple[Tensor, Tensor]:
    """The energies (2, fractions, m) along a line, which has ``nodes`` at ascending ``places``.

    Each node has ``operators`` (c, m, m) between its KI states. Their expectation values
    (fractions, m, c) come second. In a basis that is carried from each node to the next, all
    matrices are smooth even where bands cross.
    """
    count = min(node.energies.shape[1] for node in nodes)
    frame = torch.eye(count, dtype=torch.complex128).expand(2, -1, -1)
    matrices = []
    for before, node, own in zip([nodes[0], *nodes], nodes, operators, strict=False):
        frame = nearest_unitary(node.overlaps(before)[:, :count, :count]) @ frame
        hamiltonians = frame.mH * node.energies[:, None, :count] @ frame
        others = frame[1].mH @ own[:, :count, :count].to(frame) @ frame[1]
        matrices.append(torch.cat([hamiltonians, others]))
    spline = CubicSpline(places, torch.stack(matrices).numpy())
    along = torch.from_numpy(spline(fractions.numpy()))
    energies, vectors = torch.linalg.eigh(along[:, :2])
    values = (vectors[:, 1:].conj() * (along[:, 2:] @ vectors[:, 1:])).sum(2).real
    return energies.transpose(0, 1), values.mT
