"""One calculation's result, kept compactly as basis coefficients."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from koopnet.core.convention import Convention, functional_name
from koopnet.core.equivalence import Translations
from koopnet.core.errors import warn
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.limits import check_grid
from koopnet.core.response import Response
from koopnet.core.snapshot import LazySequence, Snapshot, geometry_id
from koopnet.core.supercell import Supercell
from koopnet.core.tensor_files import digest
from koopnet.core.units import BOHR
from koopnet.engine.basis.expansion import evaluate
from koopnet.engine.koopmans.hamiltonian import ki_potentials
from koopnet.engine.system.system import OCCUPATION, System
from koopnet.engine.wannier.orbitals import in_supercell

_COLLAPSED = -200.0  # eV; the deepest shell of any pseudopotential is near −120
# In eV, with exchange and with KI's own couplings: the root mean square error in the tuning part
# of `experiments/validation/measured_gaps.py`.
_METHOD_ERROR, _PLAIN_METHOD_ERROR = 0.39, 0.44


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """Of the n orbitals of one cell, on a mesh of N k-points.

    Attributes:
        system: The one that was solved.
        source: Names the method.
        numerics: Names its settings.
        coefficients: As :meth:`Orbitals.coefficients` gives them.
        dft: (N, n, n) in eV, ⟨i in cell R|h|j⟩.
        couplings: The same of the unscreened KI potential, of which the diagonal is not used.
        exchange: Whether those are from screened exchange, and not KI's own.
        spin_orbit: The :func:`spin_orbit_blocks`, if the system has that coupling.
        response: The curvatures, and the image correction.
        alphas: (n,), and NaN where α was not computed.
        representatives: (n,), the equivalent orbital that is screened in place of each.
        seconds: The time of each step.
        doubts: The warnings that the calculation gave.
        checked: False for a crystal that was stored before there were checks of localization.
    """

    system: System
    source: str
    numerics: str | None
    coefficients: Tensor
    dft: Tensor
    couplings: Tensor
    exchange: bool = False
    spin_orbit: Tensor | None = None
    response: Response
    alphas: Tensor
    representatives: Tensor
    seconds: dict[str, float]
    doubts: tuple[str, ...] = ()
    checked: bool = True

    @property
    def n_occupied(self) -> int:
        return self.system.n_occupied

    @property
    def supercell(self) -> Supercell:
        return self.system.supercell

    @property
    def convention(self) -> Convention:
        return Convention(
            functional_name(self.source.partition("/")[2].split()[0]),
            self.system.periodic,
            eps_inf=self.response.eps_inf,
            minimum_image=not self.system.periodic,
            numerics=self.numerics,
        )

    @property
    def method_error(self) -> float | None:
        """The gap's expected distance from experiment in eV, if that has been measured."""
        if self.exchange:
            return _METHOD_ERROR if self.system.periodic else None
        return _PLAIN_METHOD_ERROR if self.system.crystal else None

    def fingerprint(self) -> str:
        return digest(
            json.dumps([self.source, self.numerics, self.system.basis, self.system.shape]),
            json.dumps([self.response.eps_inf, self.response.image]),
            geometry_id(self.system.atoms),
            torch.tensor(self.system.atoms.positions),
            self.coefficients,
            self.response.curvature if self.response.deferred else self.response.uncoupled,
        )

    def with_doubts(self, doubts: Iterable[str]) -> "Record":
        return replace(self, doubts=tuple(dict.fromkeys([*self.doubts, *doubts])))

    def corrections(self) -> list[Tensor]:
        """The :func:`ki_potentials`."""
        return ki_potentials(self.response, self.couplings, self.n_occupied)

    @property
    def hamiltonian(self) -> KIHamiltonian:
        """That of the whole supercell. Within each filling, the orbitals go cell by cell."""
        n, unfolded = self.n_occupied, self.supercell.unfolded
        dft = self.dft[:, :n, :n], self.dft[:, n:, n:]
        blocks = list(map(unfolded, dft)), list(map(unfolded, self.corrections()))
        if self.spin_orbit is None:
            return KIHamiltonian(*blocks)
        _, orbital, shifts = self._copies
        cells = (shifts * torch.tensor(self.supercell.repeats)).round().long()
        order = self.supercell.index(cells) * len(self.alphas) + orbital
        whole = torch.stack(list(map(unfolded, self.spin_orbit.unbind(1))))
        return KIHamiltonian(*blocks, whole[:, order][:, :, order])

    def bloch_sums(self) -> list[Tensor]:
        """The orbitals (n, points of a cell) at each of the system's k-points."""
        check_grid(self.system.whole.shape)
        pairs = zip(self.coefficients, self.system.k_points, strict=True)
        return [evaluate(self.system, coefficients, k) for coefficients, k in pairs]

    def snapshot(self, name: str) -> Snapshot:
        """The whole supercell, with the orbitals in the order of the :attr:`hamiltonian`."""
        supercell, n, atoms = self.supercell, self.n_occupied, self.system.whole.atoms.copy()
        if self.system.charge:
            atoms.info["charge"] = self.system.charge
        if (lowest := float(self.dft[0].diag().min())) < _COLLAPSED:
            warn(f"{name} has an orbital at {lowest:.0f} eV: its SCF collapsed. Compute it again.")
        copies = self._copies
        orbital = copies.kinds

        def density(index: int) -> Tensor:
            return copies.moved(_densities(self)[orbital[index]], index).double()

        def total() -> Tensor:
            own = OCCUPATION * _densities(self)[:n].sum(0).double()
            return supercell.periodic_sum(own.view(1, -1), own.shape).view(own.shape)

        screened = (copies.shifts == 0).all(1) & (self.representatives[orbital] == orbital)
        response = self.response
        if not self.system.at_gamma:
            curvature, uncoupled = response.curvature[orbital], response.uncoupled[orbital]
            response = replace(response, curvature=curvature, uncoupled=uncoupled)
        return Snapshot(
            name,
            atoms,
            total,
            LazySequence(density, len(orbital)),
            orbital < n,
            alphas=self.alphas[orbital],
            computed=screened & self.alphas[orbital].isfinite(),
            translations=copies,
            hamiltonian=self.hamiltonian,
            source=self.source,
            response=response,
            convention=self.convention,
            fingerprint=self.fingerprint,
        )

    @property
    def _copies(self) -> Translations:
        n = self.n_occupied
        return Translations.by_cells(self.supercell, [n, len(self.alphas) - n])


@lru_cache(maxsize=1)
def _densities(record: Record) -> Tensor:
    """(n, n1, n2, n3) in Å⁻³. Only the snapshot in use is kept, so memory stays flat."""
    system = record.system
    densities = in_supercell(system, record.bloch_sums()).square_().div_(system.voxel * BOHR**3)
    return densities.view(-1, *system.whole.shape)
