"""A crystal's result: the Wannier functions of one cell, and their screening."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from koopnet.core.equivalence import Translations
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.limits import check_grid
from koopnet.core.snapshot import LazySequence, Snapshot
from koopnet.core.supercell import Supercell
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.crystal.ground_state import on_grid
from koopnet.engine.crystal.wannier import in_supercell
from koopnet.engine.record import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class CrystalRecord(Result):
    """``system`` is the primitive cell, and its n orbitals have the ``response`` and ``alphas``.

    Attributes:
        coefficients: (K, basis, n, 2), the real and imaginary parts of their Bloch sums, in half
            the zone. A k-point with a smaller basis has zeros at the end.
        supercell: Where they are screened.
        representatives: (n,), the equivalent orbital that is screened in place of each.
        dft: (N, n, n) in eV, ⟨i in cell R|h|j⟩.
        couplings: (N, empty, empty) in eV, ⟨i in cell R|Δv↑_j|j⟩.
    """

    kind = "crystal snapshot"

    supercell: Supercell
    representatives: Tensor
    dft: Tensor
    couplings: Tensor

    @property
    def n_occupied(self) -> int:
        return self.system.electrons // 2

    def corrections(self) -> list[Tensor]:
        """The unscreened KI potential (N, n, n) in eV, of the occupied and the empty orbitals."""
        n = self.n_occupied
        own = (HARTREE * (self.response.curvature + self.response.madelung) / 2).float()
        occupied, empty = torch.zeros_like(self.dft[:, :n, :n]), self.couplings.clone()
        occupied[0].diagonal().copy_(-own[:n])
        empty[0].diagonal().copy_(own[n:])
        return [occupied, empty]

    def snapshot(self, name: str) -> Snapshot:
        """The whole supercell. Within each filling, the orbitals go cell by cell."""
        supercell, n = self.supercell, self.n_occupied
        parts = torch.arange(len(self.alphas)).tensor_split([n])
        orbital = torch.cat([part.repeat(len(supercell)) for part in parts])
        cell = torch.cat([torch.arange(len(supercell)).repeat_interleave(len(p)) for p in parts])
        steps = (supercell.cells * torch.tensor(self.system.shape)).tolist()

        def density(index: int) -> Tensor:
            return _densities(self)[orbital[index]].roll(steps[cell[index]], (0, 1, 2)).double()

        def total() -> Tensor:
            own = 2 * _densities(self)[:n].sum(0).double()
            return supercell.periodic_sum(own.view(1, -1), own.shape).view(own.shape)

        shifts = supercell.cells.double() / torch.tensor(supercell.repeats)
        dft, response = [self.dft[:, :n, :n], self.dft[:, n:, n:]], self.response
        return Snapshot(
            name,
            self.system.atoms.repeat(supercell.repeats),
            total,
            LazySequence(density, len(orbital)),
            orbital < n,
            alphas=self.alphas[orbital],
            computed=(cell == 0)
            & (self.representatives[orbital] == orbital)
            & self.alphas[orbital].isfinite(),
            translations=Translations((cell == 0).nonzero()[:, 0], orbital, shifts[cell]),
            hamiltonian=KIHamiltonian(
                *([supercell.unfolded(b) for b in blocks] for blocks in (dft, self.corrections()))
            ),
            source=self.source,
            response=replace(
                response,
                curvature=response.curvature[orbital],
                uncoupled=response.uncoupled[orbital],
            ),
            convention=self.convention,
            fingerprint=self.fingerprint,
        )

    def _own_tensors(self) -> dict[str, Tensor]:
        tensors = {name: getattr(self, name) for name in ("representatives", "dft", "couplings")}
        return tensors | {"supercell": torch.tensor(self.supercell.repeats)}

    @classmethod
    def _own_fields(cls, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        fields = {name: tensors[name] for name in ("representatives", "dft", "couplings")}
        return fields | {"supercell": Supercell(tuple(tensors["supercell"].tolist()))}


@lru_cache(maxsize=1)
def _densities(record: CrystalRecord) -> Tensor:
    """(n, n1, n2, n3) in Å⁻³, of the first cell's orbitals."""
    system, supercell, sums = record.system, record.supercell, []
    check_grid(shape := system.repeated(supercell).shape)
    points = supercell.k_points[supercell.half]
    for k, coefficients in zip(points, torch.view_as_complex(record.coefficients), strict=True):
        waves = system.waves(k)
        sums.append(on_grid(waves, system.combine(coefficients, waves), system.shape))
    densities = in_supercell(supercell, sums, shape).square_()
    densities /= densities.sum(1, keepdim=True) * (system.voxel * BOHR**3)
    return densities.view(-1, *shape)
