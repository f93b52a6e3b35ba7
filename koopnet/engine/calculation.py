"""The four steps for any system: ground state, orbitals, screening, Hamiltonian."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.response import RESPONSE_SHIFTS, Response, alpha_of, out_of_reach
from koopnet.core.snapshot import Snapshot, check_alphas
from koopnet.engine.cost import within_memory
from koopnet.engine.koopmans.dscf import relaxed_curvature
from koopnet.engine.koopmans.exchange import exchange_couplings
from koopnet.engine.koopmans.hamiltonian import (
    coupling_blocks,
    dft_hamiltonian,
    joined,
    spin_orbit_blocks,
)
from koopnet.engine.koopmans.image_correction import check_image_correction, image_correction
from koopnet.engine.koopmans.screening import (
    Curvatures,
    Screening,
    check_minority,
    checked_alphas,
    spin_instability,
)
from koopnet.engine.preparation import prepare
from koopnet.engine.record import Record
from koopnet.engine.response.dielectric import dielectric_tensor
from koopnet.engine.response.dyson import UnstableError
from koopnet.engine.response.medium import Medium
from koopnet.engine.revisions import numerics_of, revision_of, settled, source_of
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.moments import Moments, check_moments
from koopnet.engine.system.system import System
from koopnet.engine.wannier.checks import coupling_faults, report
from koopnet.engine.wannier.orbitals import Orbitals, variational_orbitals
from koopnet.engine.wannier.reversed import reversed_orbitals, with_images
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

    Args:
        system: A prepared one, or the atoms of a molecule or of a cell at Γ.
        settings: The engine's settings.
        device: Where the response is computed.
        earlier: A stored result for this system, whose orbitals and labels are kept.
        ground: A closed shell's ground state, if another calculation has it already.
        split_eV: Valence bands that lie further apart get localized orbitals of their own.
        localize: Makes the orbitals of a channel's ground state, in place of the usual search.
        dielectric: Gives a closed shell's ε∞ (3, 3) for those, in place of the cell's own response.
    """

    def __init__(
        self,
        system: System | Atoms,
        settings: EngineSettings,
        device: torch.device | str = "cpu",
        earlier: Record | None = None,
        ground: GroundState | None = None,
        split_eV: float | None = None,
        localize: Callable[[GroundState], Orbitals] | None = None,
        dielectric: Callable[[GroundState, Orbitals], Tensor] | None = None,
    ) -> None:
        system = earlier.system if earlier else system
        system = system if isinstance(system, System) else prepare(system, settings)
        self.settings = settings = settled(settings, crystal=system.crystal)
        self.device, self.record, self._dielectric = device, earlier, dielectric
        self.revision, self.numerics = revision_of(settings), numerics_of(settings, split_eV)
        self.seconds = dict(earlier.seconds) if earlier else {}
        stored = [own.coefficients for own in earlier.channels] if earlier else None

        with timed(self.seconds, "ground_state"):
            self.grounds = [ground] if ground else self.revision.solve(system, settings, stored)
        system = self.grounds[0].system
        self.system = replace(system, spin=None) if system.polarized else system
        self._reversed = False  # whether the orbitals of spin down are images of the others
        with timed(self.seconds, "orbitals"):
            if stored is not None:
                self.channels = list(map(Orbitals.restored, self.grounds, stored))
            else:
                self.channels = (
                    list(map(localize, self.grounds)) if localize else self._search(split_eV)
                )
        self.screening = Screening(
            self.channels, settings, self.revision.follows_dscf, self.seconds
        )
        self._everything = torch.arange(sum(map(len, self.channels)))
        self._curvatures: Curvatures | None = None

    @property
    def ground(self) -> GroundState:
        """A closed shell's."""
        (ground,) = self.grounds
        return ground

    @property
    def orbitals(self) -> Orbitals:
        """A closed shell's."""
        (orbitals,) = self.channels
        return orbitals

    def run(self, label: bool | Sequence[int] = True, uncoupled: Uncoupled = True) -> Record:
        """The result so far, after computing α for all orbitals, for none, or for those listed.

        Equivalent orbitals share their α. Without ``uncoupled``, and always in a crystal, that
        response is left out unless the labels bring it along. If it is to be ``cheap``, a large
        closed shell gets the low-rank one in its place.
        """
        system = self.system
        large = system.electrons > SMALL and not (system.polarized or system.crystal)
        low_rank = uncoupled == "cheap" and large
        uncoupled = bool(uncoupled) and not low_rank
        wanted = torch.zeros(len(self._everything), dtype=torch.bool)
        wanted[label if isinstance(label, bool) else list(label)] = True
        # A molecule is solved whole, so that one method gives all of its α.
        whole = wanted.all() if self.system.periodic else wanted.any()
        record = self.record or self._unlabelled(bool(whole), uncoupled, low_rank)
        if len(missing := record.representatives[wanted & record.alphas.isnan()].unique()):
            record = self._labelled(record, missing)
        response = record.response
        if response.deferred and (uncoupled or self._curvatures):
            response = response.completed(self.uncoupled())
        elif low_rank and response.at_hand is None:
            response = response.completed(out_of_reach, self._low_rank[2])
        self.record = replace(record, response=response, seconds=dict(self.seconds))
        if response.deferred:  # not in self.record, where the cycle would keep gigabytes alive
            return replace(self.record, response=response.completed(self.uncoupled))
        return self.record

    def probe(self, orbitals: Sequence[int]) -> Record:
        """A crystal's result so far, with the uncoupled response of these representatives."""
        record, indices = self.run(label=False), torch.tensor(orbitals)
        found = self.screening.curvatures(indices, self.medium, solve=False)
        self.record = _with_uncoupled(record, indices, found.uncoupled)
        return self.record

    def uncoupled(self) -> Tensor:
        """The uncoupled response of all orbitals, as in :class:`Response`."""
        return (self._curvatures or self._respond(solve=False)).uncoupled

    @cached_property
    def medium(self) -> Medium:
        options = self.settings.compression, self.device
        with timed(self.seconds, "uncoupled"):
            medium = Medium.of(self.grounds, [own.density for own in self.channels], *options)
        for ground in self.grounds if self.system.crystal else []:
            ground.states.clear()  # the largest thing in memory, and needed no more
        return medium

    def _search(self, split_eV: float | None) -> list[Orbitals]:
        channels: list[Orbitals] = []
        for ground in self.grounds:
            if channels and (images := reversed_orbitals(channels[0], ground)):
                self._reversed = True
                return [*channels, images]
            rules = self.revision.localization
            orbitals, faults = variational_orbitals(ground, self.settings, rules, split_eV)
            report(faults)
            channels.append(orbitals)
        return channels

    def _representatives(self, dft: Tensor) -> Tensor:
        """(2, n), as :meth:`Orbitals.representatives` gives them."""
        levels, found = dft[0].diag().split(list(map(len, self.channels))), list[Tensor]()
        for ground, own, energies in zip(self.grounds, self.channels, levels, strict=True):
            if found and self._reversed:
                return found[0].repeat(1, 2)
            evened = self.system.crystal and self.revision.localization.even
            first = found[0].shape[1] if found else 0
            found.append(
                first + own.representatives(ground.edges[0] - energies if evened else None)
            )
        return torch.cat(found, dim=1)

    def _moments(self) -> Moments:
        up, down = self.channels
        check_minority(self.channels, self.settings.functional)
        check_moments(self.system, moments := Moments.of(self.system, up.density - down.density))
        return moments

    def _unlabelled(self, solve: bool, uncoupled: bool, low_rank: bool) -> Record:
        """All but α. If that is wanted next, the two share their work."""
        system, grounds, channels = self.system, self.grounds, self.channels
        responds = (solve or uncoupled) and not system.crystal
        searched = channels[:1] if self._reversed else channels
        dft = joined(map(dft_hamiltonian, grounds, channels))
        count, (equivalent, representatives) = sum(map(len, searched)), self._representatives(dft)

        def completed(blocks: Tensor) -> Tensor:
            return with_images(blocks[:, :count], system) if self._reversed else blocks

        def dielectric() -> Tensor:
            medium = self.medium if responds else None
            with timed(self.seconds, "dielectric"):
                if self._dielectric:
                    return self._dielectric(self.ground, self.orbitals)
                return dielectric_tensor(grounds, channels, medium, self.revision.converges_eps)

        image = image_correction(system.whole, self.settings.eps_inf, dielectric)
        if responds:
            frozen, couplings, known, *_ = (solve and self._solution) or self._respond(solve=False)
            response = Response(frozen, known, *image)
        else:
            frozen, couplings = (
                self._low_rank[:2] if low_rank else self._unscreened(equivalent[:count])
            )
            frozen = frozen.repeat(1 + self._reversed)
            blank = frozen.new_zeros(len(frozen), 2, len(RESPONSE_SHIFTS))
            response = Response.of(frozen, blank if system.crystal else out_of_reach, *image)
        check_image_correction(response)
        coefficients = torch.cat(list(map(Orbitals.coefficients, channels, grounds)), dim=2)
        record = Record(
            system=system,
            source=source_of(self.settings),
            numerics=self.numerics,
            coefficients=coefficients,
            dft=dft,
            couplings=completed(coupling_blocks(couplings)),
            spin_orbit=spin_orbit_blocks(system, coefficients) if system.spin_orbit else None,
            response=response,
            alphas=torch.full_like(frozen, torch.nan),
            representatives=representatives,
            n_down=sum(map(len, channels[1:])),
            moments=self._moments() if system.polarized else None,
            seconds={},
        )
        if system.periodic and self.revision.localization.checked:
            for own in record.channels:
                report(coupling_faults(system, own.corrections()[-1]))
        if self.settings.couplings == "ki":
            return record
        with timed(self.seconds, "hamiltonian"):
            couplings = completed(HARTREE * joined(map(exchange_couplings, searched))).float()
        return replace(record, couplings=couplings, exchange=True)

    def _unscreened(self, equivalent: Tensor) -> tuple[Tensor, Tensor]:
        """Equivalent orbitals share their U, but each empty one has couplings of its own."""
        own = self._everything[: len(equivalent)]
        distinct, places = equivalent.where(self.screening.occupied[own], own).unique(
            return_inverse=True
        )
        frozen, couplings = self.screening.unscreened(distinct)
        return frozen[places][equivalent], couplings[places]

    def _labelled(self, record: Record, indices: Tensor) -> Record:
        """With the α of these orbitals, and of all that they stand for."""
        response, equivalent = record.response, record.representatives
        found: Curvatures | None
        if self.system.periodic and len(indices) < len(self._everything):
            found = self.screening.curvatures(indices, self.medium, solve=True)
        else:
            found = self._solution and Curvatures(*(part[indices] for part in self._solution))
        if found is None:
            relaxation = response.curvature[indices] - self._by_dscf(indices)
            alphas = checked_alphas(
                self.system, response, indices, relaxation, torch.zeros(len(indices))
            )
        else:
            alphas = checked_alphas(self.system, response, indices, found.relaxation, found.spin)
        check_alphas(alphas[alphas > 0], "the screening calculation")  # the rest had their warning
        if found and self.system.crystal:
            record = _with_uncoupled(record, indices, found.uncoupled)
        alphas = record.alphas.index_copy(0, indices, alphas)
        # The functions of a deep shell differ in U, but hardly in R.
        frozen, unscreened = response.curvature, response.unscreened
        shared = alpha_of(
            frozen, response.relaxation(alphas)[equivalent], response.image, unscreened
        )
        alphas = alphas[equivalent].where(frozen == frozen[equivalent], shared)
        return replace(record, alphas=alphas)

    @cached_property
    def _low_rank(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.screening.low_rank(self.ground)

    def _respond(self, solve: bool) -> Curvatures:
        self._curvatures = self.screening.curvatures(self._everything, self.medium, solve)
        return self._curvatures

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
    """A crystal's, with that of these orbitals and of all that are equivalent to them."""
    every = record.response.uncoupled.index_copy(0, indices, uncoupled)[record.representatives]
    return replace(record, response=record.response.completed(every))
