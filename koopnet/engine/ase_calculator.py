"""The engine's ground state as a calculator of ASE."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from torch import Tensor

from koopnet.engine.preparation import prepare
from koopnet.engine.scf.cell import converge
from koopnet.engine.scf.forces import berry_phases, forces, total_energy
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.units import BOHR, HARTREE

_TOLERANCE = 1e-8  # hartree; the forces' error is of first order in that of the density
# On the density's own grid, exchange and correlation pull on MgO's atoms with 0.1 eV/Å.
_XC_REFINEMENT = 3.0


class EngineCalculator(Calculator):
    """The energy and forces of a closed-shell cell, and if asked its :func:`berry_phases`.

    Args:
        settings: The engine's.
        k_points: (K, 3), of equal weight. They must have the symmetry of the atoms.
        translations: As in a :class:`System`.
    """

    implemented_properties = ["energy", "forces", "berry_phases"]  # noqa: RUF012

    def __init__(
        self, settings: EngineSettings, k_points: Tensor, translations: Tensor | None = None
    ) -> None:
        super().__init__()
        tolerance = min(settings.scf_tolerance, _TOLERANCE)
        self.settings = replace(settings, scf_tolerance=tolerance, multiplicity=1)
        self.k_points, self.translations = k_points, translations

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        system = replace(
            prepare(self.atoms, self.settings),
            crystal=True,
            translations=self.translations,
            xc_refinement=_XC_REFINEMENT,
        )
        (scf,) = converge(system, self.settings, k_points=self.k_points)
        self.results = {
            "energy": HARTREE * total_energy(scf),
            "forces": HARTREE / BOHR * forces(scf).numpy(),
        }
        if "berry_phases" in properties:
            solved = {tuple(levels.waves.k.tolist()): levels for levels in scf.levels}
            solve = GroundState(system, [], scf.potential).at
            each = (solved.get(tuple(k.tolist())) or solve(k) for k in self.k_points)
            self.results["berry_phases"] = torch.stack(
                [berry_phases(system, s) for s in each]
            ).numpy()
