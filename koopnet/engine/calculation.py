"""The paper's four steps for one snapshot: ground state, orbitals, screening, Hamiltonian."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.devices import pick_device
from koopnet.core.errors import KoopnetError, did_you_mean
from koopnet.core.progress import timed
from koopnet.core.snapshot import Response, Snapshot, check_alphas
from koopnet.engine.dielectric import check_image_correction, image_correction
from koopnet.engine.ground_state import GroundState, solve_ground_state
from koopnet.engine.hamiltonian import ki_hamiltonian
from koopnet.engine.orbitals import variational_orbitals
from koopnet.engine.record import Record
from koopnet.engine.screening import Screening
from koopnet.engine.settings import EngineSettings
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
    known = [field.name for field in fields(EngineSettings)]
    for name in settings:
        if name not in known:
            raise KoopnetError(f"the engine has no setting '{name}'. {did_you_mean(name, known)}")
    calculation = Calculation(atoms, EngineSettings(**settings), pick_device(str(device)))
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
        self.settings, self.record = settings, earlier
        self.seconds = dict(earlier.seconds) if earlier else {}
        system = earlier.system if earlier else System.build(atoms, settings)
        stored = earlier.coefficients.double() if earlier else None

        with timed(self.seconds, "ground_state"):
            self.ground = ground or solve_ground_state(system, settings, stored)
        with timed(self.seconds, "orbitals"):
            self.orbitals = variational_orbitals(self.ground, settings, stored)
        self.screening = Screening(self.ground, self.orbitals, settings, device, self.seconds)

    def run(self, label: bool | Sequence[int] = True) -> Record:
        """The result so far, after computing α for all orbitals, for none, or for those listed."""
        if self.record is None:
            self.record = self._first_pass(solve=label is True)
        alphas = self.record.alphas.clone()
        wanted = torch.zeros(len(alphas), dtype=torch.bool)
        wanted[label if isinstance(label, bool) else list(label)] = True
        if len(missing := (wanted & alphas.isnan()).nonzero()[:, 0]):
            screened = self.screening.curvatures(missing, solve=True).screened
            alphas[missing] = _alphas(self.record.response, screened, missing)
        if len(negative := alphas[alphas <= 0]):
            raise KoopnetError(
                f"the response outgrows an orbital's own curvature (α = {negative.min():.2f}). The "
                "closed shell may be close to spin polarization, or the cell too small."
            )
        check_alphas(alphas, "the screening calculation")
        self.record = replace(self.record, alphas=alphas, seconds=dict(self.seconds))
        return self.record

    def _first_pass(self, solve: bool) -> Record:
        ground, orbitals, everything = self.ground, self.orbitals, torch.arange(len(self.orbitals))
        image = image_correction(self.screening, self.settings.eps_inf)
        curvatures = self.screening.curvatures(everything, solve)
        response = Response(curvatures.frozen, curvatures.uncoupled, *image)
        check_image_correction(response)
        return Record(
            system=ground.system,
            source=self.settings.source,
            coefficients=(ground.coefficients @ orbitals.rotation).float(),
            hamiltonian=ki_hamiltonian(ground, orbitals, curvatures, response.madelung),
            response=response,
            alphas=_alphas(response, curvatures.screened, everything),
            seconds={},
        )


def _alphas(response: Response, screened: Tensor, indices: Tensor) -> Tensor:
    return (screened + response.image) / (response.curvature[indices] + response.madelung)
