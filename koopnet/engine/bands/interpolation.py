"""The DFT and the KI levels of a crystal at any k-point, and along lines between such points.

The DFT Hamiltonian is solved at that very point. Only the KI correction is interpolated, through
the Wannier functions, and it is small and of short range. Any spin-orbit coupling is added last,
between all states of the basis.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.engine.bands.tight_binding import TightBinding
from koopnet.engine.record import Record
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.terms.spin_orbit import spin_orbit_in_waves
from koopnet.numerics.products import lowest_eigenpairs, nearest_unitary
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
        scalar: KI's levels and its states as columns, without that coupling.
        coupling: Its :func:`coupling_of`, if the crystal has any.
    """

    energies: Tensor
    levels: Levels
    mixtures: Tensor
    scalar_edges: Tensor
    inversion: float
    scalar: tuple[Tensor, Tensor]
    coupling: Tensor | None

    def projections(self, functions: Tensor) -> Tensor:
        """The overlaps ⟨function|KI's state⟩ of some ``functions`` (f, waves), as (m, spins, f)."""
        return self.mixtures[1] @ self.levels.overlaps(functions).conj().to(self.mixtures)


class Dispersion:
    """The bands at any k-point, from the Wannier ``orbitals`` (n, points) of a ``record``.

    With spin-orbit coupling, ``n_occupied`` and ``n_bands`` count spinors.
    """

    def __init__(self, ground: GroundState, record: Record, orbitals: Tensor) -> None:
        self.ground, self.record, self.system = ground, record, record.system
        self.model, n = TightBinding(record, orbitals), ground.n_occupied
        self.spins = 1 + self.system.spin_orbit
        self.n_occupied, self.fillings = self.spins * n, (slice(n), slice(n, None))
        self.n_bands = self.spins * (n + max(len(orbitals) - n, _LEAST_EMPTY))

    def at(self, k: Tensor) -> Spectrum:
        levels, n = self.ground.at(k), self.ground.n_occupied
        lifted, hamiltonian = HARTREE * levels.energies, without_lift(levels)
        corrected = hamiltonian + self.correction(levels)
        blocks = (torch.linalg.eigh(corrected[part, part]) for part in self.fillings)
        values, states = zip(*blocks, strict=True)
        both = torch.linalg.eigh(hamiltonian), (torch.cat(values), torch.block_diag(*states))
        energies, vectors = map(torch.stack, zip(*both, strict=True))
        edges, inversion = torch.cat([energies, lifted[None]])[:, n - 1 : n + 1], 0.0
        count = min(self.n_bands + self.spins * _SPARE, self.spins * len(lifted))
        coupling = coupling_of(self.system, levels) if self.system.spin_orbit else None
        if coupling is not None:
            scalar = hamiltonian, corrected
            found = (lowest_eigenpairs(spinor_matrix(one, coupling), count) for one in scalar)
            energies, vectors = map(torch.stack, zip(*found, strict=True))
            inversion = float(vectors[1, 2 * n :, : 2 * n].abs().square().sum())
        mixtures = vectors[..., :count].unflatten(1, (len(lifted), -1)).permute(0, 3, 2, 1)
        return Spectrum(energies[:, :count], levels, mixtures, edges, inversion, both[1], coupling)

    def correction(self, levels: Levels) -> Tensor:
        """KI's Hamiltonian less the base functional's, between the ``levels`` and in eV."""
        overlaps = levels.overlaps(self.model.functions.bloch_sums(levels.waves)).to(torch.cdouble)
        matrix, blocks = self.model.correction_at(levels.waves.k), []
        for part, in_cells in zip(self.fillings, self.model.corrections, strict=True):
            # States beyond the Wannier functions get their mean shift.
            mean, frame = in_cells[0].diag().mean(), nearest_unitary(overlaps[part, part])
            blocks.append(
                frame @ (matrix[part, part] - mean * torch.eye(frame.shape[1])) @ frame.mH
            )
            blocks[-1].diagonal().add_(mean)
        if levels.lift is None:
            return torch.block_diag(*blocks)
        # KI leaves this out, to keep the fillings apart.
        across = HARTREE * levels.lift.to(torch.cdouble)
        within = torch.block_diag(*(across[part, part] for part in self.fillings))
        return torch.block_diag(*blocks) + across - within


def without_lift(levels: Levels) -> Tensor:
    """The base functional's Hamiltonian between the ``levels``, in eV."""
    hamiltonian = levels.energies.diag().to(torch.cdouble)
    return HARTREE * (hamiltonian if levels.lift is None else hamiltonian - levels.lift)


def coupling_of(system: System, levels: Levels) -> Tensor:
    """The A (3, states, states) of the spin-orbit term between the ``levels``, in eV."""
    return HARTREE * spin_orbit_in_waves(system, levels.waves, levels.overlaps).to(torch.cdouble)
