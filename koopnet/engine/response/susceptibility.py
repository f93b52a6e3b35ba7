"""The response of independent electrons, whichever way their orbitals are held.

    δρ = −χ₀ v = 2 f Σ_ja φ_j φ_a ⟨j|v|a⟩ / (ε_a − ε_j)

Here j is an occupied orbital with f electrons, and a is a virtual one.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.response import RESPONSE_SHIFTS
from koopnet.numerics.products import matmul

_PAIRS = 24  # of an electron and a hole, in the third order


class Susceptibility:
    """−χ₀ on a grid, in two halves. Matrix elements are real, (m, k, n) for k potentials.

    A subclass gives the last three methods, for at most ``batch`` potentials at a time.

    Attributes:
        gaps: (m, 1, n), the transition energy of each element.
        voxel: The volume of one grid point.
        occupation: The f of each occupied orbital.
    """

    gaps: Tensor
    voxel: float
    occupation: int
    batch = 1

    def matrix_elements(self, potentials: Tensor) -> Tensor:
        """⟨j|v|a⟩, of potentials (k, points)."""
        return _joined([self._project(v) for v in potentials.split(self.batch)], dim=1)

    def densities(self, elements: Tensor) -> Tensor:
        """δρ (k, points) from :meth:`matrix_elements`."""
        factors = 2 * self.occupation / self.voxel / self.gaps
        return _joined([self._superpose(e * factors) for e in elements.split(self.batch, dim=1)])

    def uncoupled(self, elements: Tensor) -> Tensor:
        """∫ v δρ as (k, shifts), with the transition energies raised by each shift."""
        squares = 2 * self.occupation * elements.square()
        return torch.stack(
            [(squares / (self.gaps + s)).sum((0, 2)) for s in RESPONSE_SHIFTS], dim=1
        )

    def products(self, elements: Tensor) -> Tensor:
        """∫ v δρ′ as (k, k), between all the potentials."""
        amplitudes = 2 * self.occupation * elements / self.gaps
        return torch.einsum("ixa,iya->xy", amplitudes, elements).cpu().double()

    def third_order(self, potentials: Tensor) -> Tensor:
        """Twice the energy of third order, (k,), in self-consistent potentials (k, points).

        It is the potential at the excited electrons less that at their holes. Only the strongest
        electron-hole pairs count: in the far ones, the two see the same potential.
        """
        energies = []
        for batch in potentials.split(max(1, self.batch // 4)):
            amplitudes = self._amplitudes(batch)
            strengths = matmul(amplitudes, amplitudes.mT).cpu().double()
            holes = torch.linalg.eigh(strengths).eigenvectors[..., -_PAIRS:].mT.to(amplitudes)
            electrons = holes @ amplitudes
            holes = holes * electrons.norm(dim=2, keepdim=True)
            energies.append(self._excitation_energy(electrons, holes, batch))
        return 2 * self.occupation * torch.cat(energies).cpu().double()

    def _amplitudes(self, potentials: Tensor) -> Tensor:
        """⟨j|v|a⟩ / (ε_a − ε_j) as (k, occupied, virtual), between any real combinations."""
        return (self._project(potentials) / self.gaps).transpose(0, 1)

    def _project(self, potentials: Tensor) -> Tensor:
        raise NotImplementedError

    def _superpose(self, amplitudes: Tensor) -> Tensor:
        """The adjoint of :meth:`_project`."""
        raise NotImplementedError

    def _excitation_energy(self, electrons: Tensor, holes: Tensor, potentials: Tensor) -> Tensor:
        """The energy (k,) of electrons (k, pairs, virtual) and holes (k, pairs, occupied)."""
        raise NotImplementedError


class SpinSusceptibility(Susceptibility):
    """χ₀ of unlike spins. Potentials and densities are (k, c × points), one spin after the other.

    Each spin responds to its own potential alone.
    """

    occupation = 1

    def __init__(self, spins: Sequence[Susceptibility]) -> None:
        self.spins, self.voxel, self.batch = spins, spins[0].voxel, spins[0].batch
        self.gaps = side_by_side([chi.gaps for chi in spins])

    def third_order(self, potentials: Tensor) -> Tensor:
        pairs = zip(self.spins, potentials.chunk(len(self.spins), dim=1), strict=True)
        return torch.stack([chi.third_order(own) for chi, own in pairs]).sum(0)

    def _project(self, potentials: Tensor) -> Tensor:
        pairs = zip(self.spins, potentials.chunk(len(self.spins), dim=1), strict=True)
        return side_by_side([chi._project(own) for chi, own in pairs])

    def _superpose(self, amplitudes: Tensor) -> Tensor:
        parts = amplitudes[0].split([chi.gaps.numel() for chi in self.spins], dim=1)
        densities = [
            chi._superpose(own.unflatten(1, (len(chi.gaps), -1)).transpose(0, 1).contiguous())
            for chi, own in zip(self.spins, parts, strict=True)
        ]
        return torch.cat(densities, dim=1)


def side_by_side(elements: Sequence[Tensor]) -> Tensor:
    """The matrix elements of a :class:`SpinSusceptibility`, from each spin's."""
    return torch.cat([own.transpose(0, 1).flatten(1) for own in elements], dim=1)[None]


def _joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
