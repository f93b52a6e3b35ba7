"""One calculation's result, kept compactly as basis coefficients."""

import itertools
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from torch import Tensor

from koopnet.core.convention import Convention, functional_name
from koopnet.core.densities import LazySequence
from koopnet.core.equivalence import Translations
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.response import Response, alpha_of
from koopnet.core.snapshot import Snapshot, geometry_id
from koopnet.engine.basis.expansion import evaluate
from koopnet.engine.koopmans.hamiltonian import ki_potentials
from koopnet.engine.settings import ALGORITHM
from koopnet.engine.system.moments import Moments
from koopnet.engine.system.spin import ALIKE
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import in_supercell
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import BOHR
from koopnet.runtime.cores import in_parallel
from koopnet.runtime.errors import warn
from koopnet.runtime.limits import check_grid
from koopnet.storage.tensor_files import digest

_SAME_PLACE = 1e-3  # Å
_COLLAPSED = -200.0  # eV; the deepest shell of any pseudopotential is near −120


class ModelErrors(NamedTuple):
    """The errors of a crystal in which some α are predicted.

    Attributes:
        alphas: (n,), the standard deviation of each α, which is 0 for a label.
        gap: In eV, that of the gap.
        levels: In eV, the mean error to expect of the levels that are shown.
        model: A hash of what predicted them.
    """

    alphas: Tensor
    gap: float
    levels: float
    model: str

    @property
    def largest(self) -> float:
        return max(self.gap, self.levels)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The result for the n orbitals of one cell on N k-points. They go by spin, then by filling.

    Attributes:
        system: The one that was solved.
        source: Names the method.
        numerics: Names its settings.
        coefficients: As :meth:`Orbitals.coefficients` gives them.
        dft: (N, n, n) in eV, ⟨i in cell R|h|j⟩.
        couplings: The same of the unscreened KI potential, of which the diagonal is not used.
        exchange: The same of the couplings from exchange, which take the place of those.
        off_gamma: A cell's Hamiltonian where its band edges lie, if that is not at Γ.
        spin_orbit: The :func:`spin_orbit_blocks`, if the system has that coupling.
        response: The curvatures, and the image correction.
        alphas: (n,), and NaN where α was not computed.
        errors: Those of the α that were predicted instead, if any were.
        representatives: (n,), the orbital that is screened in place of each. It is an equivalent
            one, or one of the same deep shell.
        n_down: How many of the orbitals are of a second channel, that of spin down.
        moments: Those of a spin-polarized system.
        method_error: The gap's expected distance from experiment in eV, if that was measured for
            its kind of system.
        seconds: The time of each step.
        warnings: The warnings that the calculation gave.
        algorithm: The number of the one that made its orbitals.
    """

    system: System
    source: str
    numerics: str | None
    coefficients: Tensor
    dft: Tensor
    couplings: Tensor
    exchange: Tensor | None = None
    off_gamma: Sequence[KIHamiltonian] = ()
    spin_orbit: Tensor | None = None
    response: Response
    alphas: Tensor
    errors: ModelErrors | None = None
    representatives: Tensor
    n_down: int = 0
    moments: Moments | None = None
    method_error: float | None = None
    seconds: dict[str, float]
    warnings: tuple[str, ...] = ()
    algorithm: int = ALGORITHM

    @property
    def n_occupied(self) -> int:
        return self.system.n_occupied

    @property
    def spin(self) -> Tensor:
        """Each orbital's channel, (n,)."""
        return (torch.arange(len(self.alphas)) >= len(self.alphas) - self.n_down).long()

    @property
    def occupied(self) -> Tensor:
        """A mask (n,) of the occupied orbitals."""
        pairs = zip(self.spin.bincount().tolist(), self.system.channels, strict=True)
        return torch.cat([torch.arange(size) < own.n_occupied for size, own in pairs])

    @property
    def labels(self) -> Tensor:
        """The α that were computed, and NaN for the others, (n,)."""
        return self.alphas.where(self.errors.alphas == 0, torch.nan) if self.errors else self.alphas

    @property
    def n_screened(self) -> int:
        """How many orbitals have had a screening calculation of their own."""
        return int(self.labels[self.representatives.unique()].isfinite().sum())

    @property
    def blocks(self) -> list[slice]:
        """The orbitals of each spin and filling that has any."""
        sizes = (2 * self.spin + self.occupied).unique_consecutive(return_counts=True)[1]
        return [slice(*ends) for ends in itertools.pairwise([0, *sizes.cumsum(0).tolist()])]

    @cached_property
    def channels(self) -> list["Record"]:
        """Each spin's part, as a record of its own."""
        if not self.n_down:
            return [self]
        parts = slice(-self.n_down), slice(-self.n_down, None)
        return list(map(self._channel, self.system.channels, parts))

    @property
    def magnetic(self) -> bool:
        """Whether its spins differ, which those of a closed shell that is run with two do not."""
        return self.moments is not None and bool(self.moments.absolute > ALIKE)

    @property
    def reversed(self) -> bool:
        """Whether the orbitals of spin down are images of those of spin up."""
        return self.n_down > 0 and not self.spin[self.representatives].any()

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

    def fingerprint(self) -> str:
        return digest(
            json.dumps([self.source, self.numerics, self.system.basis, self.system.shape]),
            json.dumps([self.response.eps_inf, self.response.image]),
            geometry_id(self.system.atoms),
            torch.tensor(self.system.atoms.positions),
            self.coefficients,
            self.response.curvature if self.response.deferred else self.response.uncoupled,
        )

    def is_of(self, atoms: Atoms) -> bool:
        """Whether these are its atoms. A molecule's may lie elsewhere in space."""
        own = self.system.atoms
        if own.numbers.tolist() != atoms.numbers.tolist():
            return False
        moves = own.positions - atoms.positions
        strain = (own.cell.array - atoms.cell.array) * (
            self.system.periodic and atoms.cell.rank == 3
        )
        return bool(max(abs(moves - moves[0]).max(), abs(strain).max()) < _SAME_PLACE)

    def with_alphas(self, alphas: Tensor) -> "Record":
        """The record in which each orbital relaxes as its representative does in ``alphas``."""
        response, chosen = self.response, self.representatives
        # The functions of a deep shell differ in U, but hardly in R.
        frozen, relaxation = response.curvature, response.relaxation(alphas)[chosen]
        shared = alpha_of(frozen, relaxation, response.image, response.unscreened)
        return replace(self, alphas=alphas[chosen].where(frozen == frozen[chosen], shared))

    def with_warnings(self, warnings: Iterable[str]) -> "Record":
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))

    @property
    def potentials(self) -> Tensor:
        """The :func:`ki_potentials`, (N, n, n)."""
        return ki_potentials(self.response, self.couplings, self.occupied)

    def corrections(self) -> list[Tensor]:
        """The :attr:`potentials` within each of the :attr:`blocks`."""
        return self._by_block(self.potentials)

    @property
    def hamiltonian(self) -> KIHamiltonian:
        """The whole supercell's Hamiltonian. Within each filling, the orbitals go cell by cell."""
        unfolded, coupling = self.supercell.unfolded, None
        terms = self.dft, self.potentials, self.exchange
        dft, potentials, exchange = ([*map(unfolded, self._by_block(term))] for term in terms)
        if self.spin_orbit is not None:
            _, orbital, shifts = self._copies
            cells = (shifts * torch.tensor(self.supercell.repeats)).round().long()
            order = self.supercell.index(cells) * len(self.alphas) + orbital
            whole = torch.stack(list(map(unfolded, self.spin_orbit.unbind(1))))
            coupling = whole[:, order][:, :, order]
        return KIHamiltonian(dft, potentials, coupling, exchange, self.off_gamma)

    def bloch_sums(self) -> list[Tensor]:
        """The orbitals (n, points of a cell) at each of the system's k-points."""
        check_grid(self.system.whole.shape)
        pairs = zip(self.coefficients, self.system.k_points, strict=True)
        return in_parallel(lambda pair: evaluate(self.system, *pair), pairs)

    def snapshot(self, name: str) -> Snapshot:
        """The whole supercell, with the orbitals in the order of the :attr:`hamiltonian`."""
        system, supercell, atoms = self.system, self.supercell, self.system.whole.atoms.copy()
        if self.system.charge:
            atoms.info["charge"] = self.system.charge
        if self.moments:
            shares = self.moments.shares.repeat(len(supercell)).numpy()
            atoms.calc = SinglePointCalculator(atoms, magmoms=shares, magmom=system.whole.unpaired)
        if (lowest := float(self.dft[0].diag().min())) < _COLLAPSED:
            warn(f"{name} has an orbital at {lowest:.0f} eV: its SCF collapsed. Compute it again.")
        copies = self._copies
        orbital = copies.kinds

        def density(index: int) -> Tensor:
            return copies.moved(_densities(self)[orbital[index]], index).double()

        def total() -> Tensor:
            own = system.occupation * _densities(self)[self.occupied].sum(0).double()
            return supercell.periodic_sum(own.view(1, -1), own.shape).view(own.shape)

        screened = (copies.shifts == 0).all(1) & (self.representatives[orbital] == orbital)
        return Snapshot(
            name,
            atoms,
            total,
            LazySequence(density, len(orbital)),
            self.occupied[orbital],
            spin=self.spin[orbital],
            alphas=self.alphas[orbital],
            computed=screened & self.labels[orbital].isfinite(),
            translations=copies,
            hamiltonian=self.hamiltonian,
            source=self.source,
            response=self.response if system.at_gamma else self.response.of_orbitals(orbital),
            convention=self.convention,
            fingerprint=self.fingerprint,
        )

    @property
    def _copies(self) -> Translations:
        return Translations.by_cells(self.supercell, [b.stop - b.start for b in self.blocks])

    def _by_block(self, term: Tensor | None) -> list[Tensor]:
        return [] if term is None else [term[:, part, part] for part in self.blocks]

    def _channel(self, system: System, part: slice) -> "Record":
        equivalent = self.representatives[part]
        return replace(
            self,
            system=system,
            coefficients=self.coefficients[..., part],
            dft=self.dft[:, part, part],
            couplings=self.couplings[:, part, part],
            exchange=None if self.exchange is None else self.exchange[:, part, part],
            off_gamma=(),
            response=self.response.of_orbitals(part),
            alphas=self.alphas[part],
            errors=self.errors and self.errors._replace(alphas=self.errors.alphas[part]),
            representatives=(equivalent[:, None] == equivalent).int().argmax(1),
            n_down=0,
        )


@lru_cache(maxsize=1)
def _densities(record: Record) -> Tensor:
    """The orbitals' densities (n, n1, n2, n3) in Å⁻³.

    Only the snapshot in use is kept, so memory stays flat.
    """
    system = record.system
    densities = in_supercell(system, record.bloch_sums()).square_().div_(system.voxel * BOHR**3)
    return densities.view(-1, *system.whole.shape)
