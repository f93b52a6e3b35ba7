"""One snapshot of the crystal through the engine, with as few labels as its band edges need."""

from dataclasses import dataclass, replace

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.snapshot import geometry_id
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare
from koopnet.engine.record import Record
from koopnet.engine.response.dielectric import polarizability
from koopnet.engine.scf.cell import converge, ground_state_of
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import blame, collected_warnings
from koopnet.runtime.progress import timed
from koopnet.thermal.edges import Edges
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.learning import AlphaModel, Prior
from koopnet.thermal.reference import Reference

# Labels need a preparation that costs as much as twenty of them, so a snapshot that needs any gets
# several at a time, and ends well within the tolerance.
_BATCH, _MARGIN, _MOST = 8, 3.0, 64


@dataclass(frozen=True)
class Computer:
    """Computes and saves single snapshots. It can be sent to a worker.

    Attributes:
        tolerance: In eV, the model's error in a snapshot's gap from which on it gets labels.
        teachers: The snapshots whose labels the model has.
    """

    folder: ThermalFolder
    reference: Reference
    settings: EngineSettings
    device: str
    tolerance: float
    teachers: tuple[Atoms, ...] = ()

    def __call__(self, task: tuple[str, Atoms]) -> None:
        name, atoms = task
        if self.folder.has(atoms):  # a worker may have died just after saving it
            return
        with blame(name), collected_warnings() as doubts:
            calculation = self.calculation(atoms)
            if geometry_id(atoms) == geometry_id(self.reference.atoms):
                record = calculation.run(self.reference.originals.tolist(), uncoupled=False)
            else:
                record = self.labelled(calculation)
        self.folder.save(atoms, record.with_doubts(doubts))

    def ground_state(self, atoms: Atoms) -> GroundState:
        """In the crystal's own basis, so that its error is the same in every snapshot."""
        crystal, shifts = self.reference.crystal, self.reference.tiling.translations
        system = prepare(atoms, replace(self.settings, multiplicity=1))  # whatever a frame states
        system = replace(system, basis=crystal.basis, free=crystal.free, translations=shifts)
        return ground_state_of(converge(system, self.settings)[0])

    def calculation(self, atoms: Atoms) -> Calculation:
        seconds: dict[str, float] = {}
        with timed(seconds, "ground_state"):
            ground = self.ground_state(atoms)
        calculation = Calculation(
            ground.system,
            self.settings,
            pick_device(self.device),
            ground=ground,
            localize=self.reference.orbitals,
            dielectric=self._dielectric,
        )
        calculation.seconds |= seconds
        return calculation

    def labelled(self, calculation: Calculation) -> Record:
        record, earlier = calculation.run(False, uncoupled=False), self.model()
        edges, model, limit = Edges(earlier), earlier, self.tolerance
        top, bottom = (edges.peak(record, valley).slopes for valley in edges.valleys[:2])
        for _ in range(_MOST // _BATCH):
            estimate = model.estimate(record)
            if model.std([estimate], [bottom - top]) <= limit:
                break
            record = calculation.run(model.most_telling(estimate, bottom - top, _BATCH), False)
            model = AlphaModel(earlier.prior, [*earlier.records, record])
            limit = self.tolerance / _MARGIN
        return record

    def model(self) -> AlphaModel:
        prior = Prior(self.reference, self.folder.load(self.reference.atoms))
        return AlphaModel(prior, map(self.folder.load, self.teachers))

    def _dielectric(self, ground: GroundState, orbitals: Orbitals) -> Tensor:
        """The converged crystal's ε∞, changed as the supercell's polarizability has changed."""
        own, at_rest = polarizability(ground, orbitals), self.reference.atoms

        def of_the_perfect_cell() -> dict[str, Tensor]:
            value = own
            if geometry_id(ground.system.atoms) != geometry_id(at_rest):
                value = polarizability(
                    other := self.ground_state(at_rest), self.reference.orbitals(other)
                )
            return {"polarizability": torch.tensor(value, dtype=torch.float64)}

        name = f"polarizabilities/{geometry_id(at_rest)}"
        perfect = self.folder.step(name, of_the_perfect_cell)["polarizability"]
        return torch.eye(3) + (self.reference.dielectric - torch.eye(3)) * own / perfect
