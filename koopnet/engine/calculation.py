"""The paper's four steps for one snapshot: ground state, orbitals, screening, Hamiltonian."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.devices import pick_device
from koopnet.core.errors import KoopnetError, warn
from koopnet.core.progress import timed
from koopnet.core.response import DeferredResponse, Response, out_of_reach
from koopnet.core.snapshot import Snapshot, check_alphas
from koopnet.engine.dielectric import check_image_correction, dielectric_tensor, image_correction
from koopnet.engine.dscf import relaxed_curvature
from koopnet.engine.ground_state import solve_ground_state
from koopnet.engine.hamiltonian import ki_hamiltonian
from koopnet.engine.medium import Medium
from koopnet.engine.orbitals import variational_orbitals
from koopnet.engine.record import Record
from koopnet.engine.response import UnstableError
from koopnet.engine.screening import Curvatures, Screening, checked_alphas
from koopnet.engine.settings import EngineSettings
from koopnet.engine.soundness import coupling_faults, report
from koopnet.engine.states import GroundState
from koopnet.engine.system import System


def calculate(atoms: Atoms, *, device: torch.device | str = "cpu", **settings: Any) -> Snapshot:
    """One geometry with the built-in engine: its densities, every α, and the KI Hamiltonian.

    Args:
        atoms: A molecule, or a cell that is periodic in all directions. It is left as it is.
        device: Where the response is computed.
        **settings: Any of the ``engine`` settings that ``koopnet run --help`` lists, such as
            ``eps_inf=1.78``, ``functional="pbesol"`` or ``charge=-1``.
    """
    if not isinstance(atoms, Atoms):
        raise KoopnetError(f"calculate takes one ase.Atoms, not a {type(atoms).__name__}")
    calculation = Calculation(atoms, EngineSettings.named(settings), pick_device(str(device)))
    return calculation.run().snapshot(atoms.get_chemical_formula())


class Calculation:
    """One snapshot's electronic structure, kept in memory so that labels can be added one by one.

    Args:
        atoms: The geometry.
        settings: The engine's settings.
        device: Where the response is computed.
        earlier: A stored result for this geometry, whose orbitals and labels are kept.
        ground: This geometry's ground state, if another calculation has it already.
    """

    def __init__(
        self,
        atoms: Atoms,
        settings: EngineSettings,
        device: torch.device | str = "cpu",
        earlier: Record | None = None,
        ground: GroundState | None = None,
    ) -> None:
        self.settings, self.device, self.record = settings, device, earlier
        self.seconds = dict(earlier.seconds) if earlier else {}
        system = earlier.system if earlier else System.build(atoms, settings)
        stored = earlier.coefficients.double() if earlier else None

        with timed(self.seconds, "ground_state"):
            self.ground = ground or solve_ground_state(system, settings, stored)
        with timed(self.seconds, "orbitals"):
            self.orbitals = variational_orbitals(self.ground, settings, stored)
        report(self.orbitals.faults)
        orbitals = self.orbitals.values, self.ground.n_occupied
        self.screening = Screening(self.ground.system, *orbitals, settings, self.seconds)
        self._everything = torch.arange(len(self.orbitals))
        self._curvatures: Curvatures | None = None

    def run(self, label: bool | Sequence[int] = True, uncoupled: bool = True) -> Record:
        """The result so far, after computing α for all orbitals, for none, or for those listed.

        Without ``uncoupled``, that response is left out unless the labels bring it along.
        """
        wanted = torch.zeros(len(self.orbitals), dtype=torch.bool)
        wanted[label if isinstance(label, bool) else list(label)] = True
        periodic = self.ground.system.periodic
        # A molecule is solved whole, so that one method gives all of its α.
        whole = wanted.all() if periodic else wanted.any()
        record = self.record or self._first_pass(bool(whole), uncoupled)
        alphas = record.alphas.clone()
        if len(missing := (wanted & alphas.isnan()).nonzero()[:, 0]):
            if periodic and len(missing) < len(alphas):
                found = self.screening.curvatures(missing, self.medium, solve=True)
                screened, spin = found.screened, found.spin
            elif self._solution is None:
                screened, spin = self._by_dscf(missing), torch.zeros(len(missing))
            else:
                screened, spin = self._solution.screened[missing], self._solution.spin[missing]
            alphas[missing] = checked_alphas(record.response, missing, screened, spin)
            check_alphas(alphas[missing], "the screening calculation")
        response = record.response
        if response.deferred and (uncoupled or self._curvatures):
            response = response.completed(self.uncoupled())
        self.record = replace(record, alphas=alphas, response=response, seconds=dict(self.seconds))
        if response.deferred:  # not in self.record, where the cycle would keep gigabytes alive
            return replace(self.record, response=response.completed(self.uncoupled))
        return self.record

    def uncoupled(self) -> Tensor:
        """The uncoupled response of all orbitals, as in :class:`Response`."""
        return (self._curvatures or self._respond(solve=False)).uncoupled

    @cached_property
    def medium(self) -> Medium:
        with timed(self.seconds, "uncoupled"):
            return Medium.of(self.ground, self.settings.compression, self.device)

    def _respond(self, solve: bool) -> Curvatures:
        self._curvatures = self.screening.curvatures(self._everything, self.medium, solve)
        return self._curvatures

    @cached_property
    def _solution(self) -> Curvatures | None:
        """The response to all orbitals, or nothing if α must come from ΔSCF."""
        if self.settings.screening == "dscf":
            return None
        if self.ground.system.periodic or self.settings.screening == "second_order":
            return self._respond(solve=True)
        with suppress(UnstableError):
            found = self._respond(solve=True)
            # Just short of an instability the response diverges, and outgrows U itself.
            if (found.screened > 0).all():
                return found
        warn("the closed shell is unstable to spin polarization, or nearly, so α is from ΔSCF")
        return None

    def _by_dscf(self, indices: Tensor) -> Tensor:
        ground, orbitals = self.ground, self.orbitals.rotation.T
        with timed(self.seconds, "response"):
            relaxed = [
                relaxed_curvature(ground, orbitals[i], i < ground.n_occupied)
                for i in indices.tolist()
            ]
        return torch.tensor(relaxed, dtype=torch.float64)

    def _first_pass(self, solve: bool, uncoupled: bool) -> Record:
        """All but α. If that is wanted next, the two share their work."""
        ground, orbitals, responds = self.ground, self.orbitals, solve or uncoupled

        def dielectric() -> Tensor:
            medium = self.medium if responds else Medium.direct(ground)
            with timed(self.seconds, "dielectric"):
                return dielectric_tensor(ground, orbitals, medium)

        image = image_correction(ground.system, self.settings.eps_inf, dielectric)
        if responds:
            found = (solve and self._solution) or self._respond(solve=False)
            frozen, couplings = found.frozen, found.couplings
            response = Response(frozen, found.uncoupled, *image)
        else:
            frozen, couplings = self.screening.unscreened(self._everything)
            response = DeferredResponse(frozen, out_of_reach, *image)
        check_image_correction(response)
        hamiltonian = ki_hamiltonian(ground, orbitals, frozen, couplings, response.madelung)
        if ground.system.periodic and self.settings.revision != 1:
            report(coupling_faults(hamiltonian.correction[1][None], ground.system.atoms))
        return Record(
            system=ground.system,
            source=self.settings.source,
            numerics=self.settings.numerics,
            coefficients=(ground.coefficients @ orbitals.rotation).float(),
            hamiltonian=hamiltonian,
            response=response,
            alphas=torch.full_like(frozen, torch.nan),
            seconds={},
        )
