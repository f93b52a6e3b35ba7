"""The four steps for any system: ground state, orbitals, screening, Hamiltonian."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.response import RESPONSE_SHIFTS, Response, out_of_reach
from koopnet.core.snapshot import Snapshot, check_alphas
from koopnet.engine.bands.method_error import error_of_a_cell
from koopnet.engine.bands.off_gamma import hamiltonians_off_gamma
from koopnet.engine.cost import within_memory
from koopnet.engine.koopmans.dscf import relaxed_curvature
from koopnet.engine.koopmans.exchange import exchange_couplings
from koopnet.engine.koopmans.hamiltonian import coupling_blocks, joined, spin_orbit_blocks
from koopnet.engine.koopmans.image_correction import check_image_correction, image_correction
from koopnet.engine.koopmans.screening import (
    SOFT_SPIN,
    Curvatures,
    Screening,
    checked_alphas,
    spin_instability,
)
from koopnet.engine.preparation import prepare
from koopnet.engine.record import Record
from koopnet.engine.response.dielectric import dielectric_tensor
from koopnet.engine.response.dyson import UnstableError
from koopnet.engine.response.medium import Medium
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.engine.wannier.checks import coupling_faults, report
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.engine.wavefunctions import Wavefunctions, ground_states
from koopnet.numerics.units import HARTREE
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.runtime.progress import timed

# Up to here the response is about a quarter of a snapshot's time. Counting electrons, and not
# timing the first snapshot, keeps the route the same on every machine.
SMALL = 100

Uncoupled = bool | Literal["cheap"]


def calculate(atoms: Atoms, *, device: torch.device | str = "cpu", **settings: Any) -> Snapshot:
    """Compute one geometry with the built-in engine: its densities, α and KI Hamiltonian.

    Args:
        atoms: A molecule, or a cell that is periodic in all directions. It is left as it is.
        device: Where the response is computed.
        **settings: Any of the ``engine`` settings that ``koopnet run --help`` lists, such as
            ``eps_inf=1.78``, ``charge=-1`` or ``multiplicity=3``, and ``spin_orbit``.
    """
    if not isinstance(atoms, Atoms):
        raise KoopnetError(f"calculate takes one ase.Atoms, not a {type(atoms).__name__}")
    engine = EngineSettings.named(settings, atoms)
    with within_memory(system := prepare(atoms, engine), engine):
        record = Calculation(system, engine, pick_device(str(device))).run()
    return record.snapshot(atoms.get_chemical_formula())


class Calculation:
    """One system's electronic structure, kept in memory so that labels can be added one by one.

    Making one solves the ground state and its orbitals. :meth:`probe` adds uncoupled responses,
    and :meth:`label` adds α. Each returns the result so far.

    Args:
        system: A prepared one, or the atoms of a molecule or of a cell at Γ.
        settings: The engine's settings.
        device: Where the response is computed.
        earlier: A stored result for this system, whose orbitals and labels are kept.
        ground: A closed shell's ground state, if another calculation has it already.
        localize: Makes the orbitals of a channel's ground state, in place of the usual search.
        dielectric: Gives a closed shell's ε∞ (3, 3) for those, in place of the cell's own response.
        whole_zone: Whether the band edges of a cell at Γ are sought throughout its zone.
    """

    def __init__(
        self,
        system: System | Atoms,
        settings: EngineSettings,
        device: torch.device | str = "cpu",
        earlier: Record | None = None,
        ground: GroundState | None = None,
        localize: Callable[[GroundState], Orbitals] | None = None,
        dielectric: Callable[[GroundState, Orbitals], Tensor] | None = None,
        whole_zone: bool = True,
    ) -> None:
        system = earlier.system if earlier else system
        system = system if isinstance(system, System) else prepare(system, settings)
        self.settings, self.device, self._given_dielectric = settings, device, dielectric
        self._whole_zone = whole_zone and system.periodic and not system.crystal
        self._record, self.seconds = earlier, dict(earlier.seconds) if earlier else {}
        stored = [own.coefficients for own in earlier.channels] if earlier else None

        with timed(self.seconds, "ground_state"):
            grounds = [ground] if ground else ground_states(system, settings, stored)
        with timed(self.seconds, "orbitals"):
            if stored:
                self.states = Wavefunctions(grounds, [*map(Orbitals.restored, grounds, stored)])
            elif localize:
                self.states = Wavefunctions(grounds, [*map(localize, grounds)])
            else:
                self.states = Wavefunctions.localized(grounds, settings)
        self.system, self.grounds, self.channels = self.states.system, grounds, self.states.channels
        self.screening = Screening(self.channels, settings, self.seconds)
        self._everything = torch.arange(len(self.states))
        # Any pass over all orbitals leaves these behind, so that no other repeats its work.
        self._unscreened: tuple[Tensor, Tensor] | None = None
        self._uncoupled: Tensor | None = None

    @property
    def ground(self) -> GroundState:
        """The ground state of a closed shell."""
        (ground,) = self.grounds
        return ground

    @property
    def orbitals(self) -> Orbitals:
        """The orbitals of a closed shell."""
        (orbitals,) = self.channels
        return orbitals

    @cached_property
    def medium(self) -> Medium:
        options = self.settings.compression, self.device
        with timed(self.seconds, "uncoupled"):
            medium = Medium.of(self.grounds, [own.density for own in self.channels], *options)
        for ground in self.grounds if self.system.crystal else []:
            ground.states.clear()  # the largest thing in memory, and needed no more
        return medium

    def run(self, label: bool | Sequence[int] = True, uncoupled: Uncoupled = True) -> Record:
        """The result with α for all orbitals, for none, or for those listed.

        Unless it is a crystal, it also gets the ``uncoupled`` response of all its orbitals. If that
        is to be ``cheap``, a large closed shell gets the low-rank one in its place.
        """
        orbitals = self._everything.tolist() * label if isinstance(label, bool) else list(label)
        if not self.system.crystal:
            if self._record is None and self._solves_all(orbitals):
                self._solution  # noqa: B018, since that pass gives all the rest too
            if uncoupled == "cheap" and self.system.electrons > SMALL and not self.system.polarized:
                self._approximate_response()
            elif uncoupled and (self._record is None or self._record.response.deferred):
                self.uncoupled()
        return self.label(orbitals)

    def result(self) -> Record:
        """The result so far. An uncoupled response that it lacks is computed when it is read."""
        record = self._record or self._unlabelled()
        if record.response.deferred and self._uncoupled is not None:
            record = replace(record, response=record.response.completed(self._uncoupled))
        self._record = record = replace(record, seconds=dict(self.seconds))
        if record.response.deferred:  # not kept here, where the cycle would keep gigabytes alive
            return replace(record, response=record.response.completed(self.uncoupled))
        return record

    def label(self, orbitals: Sequence[int]) -> Record:
        """Compute the α of these orbitals, which all that they stand for share."""
        record = self._record or self._unlabelled()
        wanted = torch.tensor(orbitals, dtype=torch.long)
        if len(missing := record.representatives[wanted[record.alphas[wanted].isnan()]].unique()):
            record = self._with_labels(record, missing)
        self._record = record
        return self.result()

    def probe(self, orbitals: Sequence[int]) -> Record:
        """Compute the uncoupled response of these representatives in a crystal."""
        record, indices = self.result(), torch.tensor(orbitals)
        found = self.screening.curvatures(indices, self.medium, solve=False)
        self._record = _with_uncoupled(record, indices, found.uncoupled)
        return self.result()

    def uncoupled(self) -> Tensor:
        """The uncoupled response of all orbitals, as in :class:`Response`."""
        return self._respond(solve=False).uncoupled if self._uncoupled is None else self._uncoupled

    def _solves_all(self, orbitals: Sequence[int] | Tensor) -> bool:
        """A molecule is solved whole, so that one method gives all of its α."""
        return len(orbitals) >= (len(self._everything) if self.system.periodic else 1)

    def _respond(self, solve: bool) -> Curvatures:
        found = self.screening.curvatures(self._everything, self.medium, solve)
        self._unscreened, self._uncoupled = (found.frozen, found.couplings), found.uncoupled
        return found

    def _approximate_response(self) -> None:
        stored = self._record.response.available if self._record else None
        if self._uncoupled is None and stored is None:
            frozen, couplings, low_rank = self.screening.low_rank(self.ground)
            self._unscreened = frozen, couplings
            record = self._record or self._unlabelled()
            response = record.response.completed(out_of_reach, low_rank)
            self._record = replace(record, response=response)

    @cached_property
    def _solution(self) -> Curvatures | None:
        """The response to all orbitals, or nothing if α must come from ΔSCF."""
        if self.settings.screening == "dscf":
            return None
        if self.system.periodic or self.settings.screening == "second_order":
            return self._respond(solve=True)
        with suppress(UnstableError):
            found = self._respond(solve=True)
            # Just short of an instability the response diverges, and outgrows U itself.
            if (found.relaxation < found.frozen).all():
                return found
        state, change = spin_instability(self.system)
        warn(
            f"{state} is unstable to {change}, or nearly so. Linear response fails there, so α is "
            "from ΔSCF (differences of total energies). For the state that it would turn into, set "
            "engine.multiplicity or engine.moments."
        )
        return None

    def _unlabelled(self) -> Record:
        """The record with all but α and the uncoupled response."""
        system, states, settings = self.system, self.states, self.settings
        representatives = states.representatives[1]
        image = image_correction(system.whole, settings.eps_inf, self._dielectric)
        frozen, couplings = self._unscreened or self._unscreened_by_symmetry()
        # A crystal's response comes orbital by orbital, and is zero until then.
        blank = frozen.new_zeros(len(frozen), 2, len(RESPONSE_SHIFTS))
        response = Response.of(frozen, blank if system.crystal else out_of_reach, *image)
        check_image_correction(response)
        record = Record(
            system=system,
            source=settings.source,
            numerics=settings.numerics,
            coefficients=(coefficients := states.coefficients()),
            dft=states.dft,
            couplings=states.with_images(coupling_blocks(couplings)),
            spin_orbit=spin_orbit_blocks(system, coefficients) if system.spin_orbit else None,
            response=response,
            alphas=torch.full_like(frozen, torch.nan),
            representatives=representatives,
            n_down=sum(map(len, states.channels[1:])),
            moments=states.moments(settings.functional) if system.polarized else None,
            seconds={},
        )
        for own in record.channels if system.periodic else []:
            report(coupling_faults(system, own.corrections()[-1]))
        if settings.couplings == "exchange":
            with timed(self.seconds, "hamiltonian"):
                blocks = HARTREE * joined(map(exchange_couplings, states.distinct))
            exchange = states.with_images(blocks).float()
            record = replace(record, couplings=torch.zeros_like(exchange), exchange=exchange)
        if not self._whole_zone:
            return record
        with timed(self.seconds, "band_edges"):
            others = hamiltonians_off_gamma(self.grounds, self.channels, record)
        return replace(record, off_gamma=others, method_error=error_of_a_cell(self.grounds, record))

    def _dielectric(self) -> Tensor:
        with timed(self.seconds, "dielectric"):
            if self._given_dielectric:
                return self._given_dielectric(self.ground, self.orbitals)
            medium = None if self._uncoupled is None else self.medium
            return dielectric_tensor(self.grounds, self.channels, medium)

    def _unscreened_by_symmetry(self) -> tuple[Tensor, Tensor]:
        """U and the couplings. Equivalent orbitals share U, but an empty one not its couplings."""
        own = self._everything[: sum(map(len, self.states.distinct))]
        equivalent = self.states.representatives[0]
        needed = equivalent[own].where(self.screening.occupied[own], own)
        distinct, places = needed.unique(return_inverse=True)
        frozen, couplings = self.screening.unscreened(distinct)
        return frozen[places][equivalent], couplings[places]

    def _with_labels(self, record: Record, indices: Tensor) -> Record:
        """The record with the α of these representatives."""
        response = record.response
        found: Curvatures | None
        if self._solves_all(indices):
            found = self._solution and Curvatures(*(part[indices] for part in self._solution))
        else:
            found = self.screening.curvatures(indices, self.medium, solve=True)
        relaxation, spin = torch.zeros(2, len(indices), dtype=torch.float64)
        if found:
            relaxation, spin = found.relaxation.clone(), found.spin
        exact = torch.full([len(indices)], not found)
        if found and not self.system.periodic and self.settings.screening == "response":
            exact = spin > SOFT_SPIN * response.unscreened[indices]
        if exact.any():
            relaxation[exact] = response.curvature[indices[exact]] - self._by_dscf(indices[exact])
            spin = torch.where(exact, 0, spin)
        alphas = checked_alphas(self.system, response, indices, relaxation, spin)
        check_alphas(alphas[alphas > 0], "the screening calculation")  # the rest had their warning
        if found and self.system.crystal:
            record = _with_uncoupled(record, indices, found.uncoupled)
        return record.with_alphas(record.alphas.index_copy(0, indices, alphas))

    def _by_dscf(self, indices: Tensor) -> Tensor:
        orbitals = [vector for own in self.channels for vector in own.rotations[0].T]
        spins, occupied = self.screening.spins, self.screening.occupied.tolist()
        with timed(self.seconds, "response"):
            relaxed = [
                relaxed_curvature(self.grounds, spins[i], orbitals[i], occupied[i])
                for i in indices.tolist()
            ]
        return torch.tensor(relaxed, dtype=torch.float64)


def _with_uncoupled(record: Record, indices: Tensor, uncoupled: Tensor) -> Record:
    """A crystal's record with the uncoupled response of these orbitals and their equivalents."""
    every = record.response.uncoupled.index_copy(0, indices, uncoupled)[record.representatives]
    return replace(record, response=record.response.completed(every))
