"""A crystal's result: the Wannier functions of one cell, and their screening."""

from collections.abc import Iterator, Mapping, Sequence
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
from koopnet.engine.overlaps import Overlaps
from koopnet.engine.record import Result
from koopnet.engine.soundness import Fault, Soundness, coupling_faults
from koopnet.engine.symmetry import Symmetry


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
        checked: Whether the functions were checked when they were made. Format 1 did not.
    """

    kind = "crystal snapshot"

    supercell: Supercell
    representatives: Tensor
    dft: Tensor
    couplings: Tensor
    checked: bool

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

    def bloch_sums(self) -> list[Tensor]:
        """The functions' Bloch sums (n, points of a cell) in half the zone."""
        system, points, sums = self.system, self.supercell.k_points[self.supercell.half], []
        check_grid(system.repeated(self.supercell).shape)
        for k, coefficients in zip(points, torch.view_as_complex(self.coefficients), strict=True):
            waves = system.waves(k)
            sums.append(on_grid(waves, system.combine(coefficients, waves), system.shape))
        return sums

    def faults(self, sums: Sequence[Tensor]) -> Iterator[Fault]:
        """What is wrong with the functions, whose :meth:`bloch_sums` are given."""
        system, supercell, n = self.system, self.supercell, self.n_occupied
        whole, symmetry = system.repeated(supercell).atoms, Symmetry.of(system.atoms)
        for filling, part in (("occupied", slice(n)), ("empty", slice(n, None))):
            overlaps = Overlaps.of(system, supercell, [values[part] for values in sums])
            yield from Soundness.of(overlaps, symmetry).faults(filling, whole)
        yield from coupling_faults(supercell.to_k(self.corrections()[1].double()), whole)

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
        tensors["checked"] = torch.tensor(self.checked)
        return tensors | {"supercell": torch.tensor(self.supercell.repeats)}

    @classmethod
    def _own_fields(cls, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        fields = {name: tensors[name] for name in ("representatives", "dft", "couplings")}
        supercell = Supercell(tuple(tensors["supercell"].tolist()))
        return fields | {"supercell": supercell, "checked": bool(tensors.get("checked", False))}


@lru_cache(maxsize=1)
def _densities(record: CrystalRecord) -> Tensor:
    """(n, n1, n2, n3) in Å⁻³, of the first cell's orbitals."""
    system, shape = record.system, record.system.repeated(record.supercell).shape
    densities = in_supercell(record.supercell, record.bloch_sums(), shape).square_()
    densities /= densities.sum(1, keepdim=True) * (system.voxel * BOHR**3)
    return densities.view(-1, *shape)
