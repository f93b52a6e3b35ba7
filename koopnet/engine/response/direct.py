"""χ₀ at Γ, with no virtual on the grid."""

from torch import Tensor

from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.engine.scf.ground_state import GroundState


class DirectSusceptibility(Susceptibility):
    """χ₀ as a plain sum over transitions, on the CPU and without compression.

    It needs no preparation and little memory, but each potential costs about two cycles of the SCF.
    That suits the three fields of ε∞, and a few labels in a very large cell.
    """

    def __init__(self, ground: GroundState) -> None:
        self.states, self.n, energies = ground.gamma, ground.n_occupied, ground.gamma.energies
        self.voxel, self.occupied = ground.system.voxel, ground.gamma.values(slice(self.n))
        self.occupation = ground.system.occupation
        self.gaps = (energies[self.n :] - energies[: self.n, None])[:, None].float()

    def _project(self, potentials: Tensor) -> Tensor:
        return self.states.overlaps(self.occupied * potentials)[:, None, self.n :]

    def _superpose(self, amplitudes: Tensor) -> Tensor:
        changes = self.states.combined(amplitudes[:, 0].T, self.n)
        return changes.mul_(self.occupied).sum(0, keepdim=True)

    def _excitation_energy(self, electrons: Tensor, holes: Tensor, potentials: Tensor) -> Tensor:
        moved = self.states.combined(electrons[0].T, self.n).square_().sum(0)
        return potentials @ (moved - (holes[0] @ self.occupied).square_().sum(0))
