"""The DFT and the KI levels of a crystal at any k-point, and along lines between such points.

The DFT Hamiltonian is solved at that very point. Only the KI correction is interpolated, through
the Wannier functions, and it is small and of short range. Any spin-orbit coupling is added last,
between all states of the basis.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.engine.bands.tight_binding import TightBinding
from koopnet.engine.record import Record
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.terms.spin_orbit import spin_orbit_in_waves
from koopnet.numerics.products import lowest_eigenpairs, matmul, nearest_unitary
from koopnet.numerics.units import HARTREE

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

    def projections(self, functions: Tensor) -> Tensor:
        """The overlaps ⟨function|KI's state⟩ of some ``functions`` (f, waves), as (m, spins, f)."""
        return self.mixtures[1] @ self.levels.overlaps(functions).conj().to(self.mixtures)


class Dispersion:
    """The bands at any k-point, from the Wannier ``orbitals`` (n, points) of a ``record``.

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
