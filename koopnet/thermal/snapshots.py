"""One snapshot of the crystal through the engine, with as few labels as its band edges need."""

import math
from dataclasses import dataclass, replace

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.material import spacing_of
from koopnet.core.snapshot import Distortion, geometry_id
from koopnet.data import OrbitalDataset
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare
from koopnet.engine.record import Record
from koopnet.engine.response.dielectric import polarizability
from koopnet.engine.scf.cell import converge, ground_state_of
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.evaluation.selection import Quantities, Target, eigenvalues
from koopnet.labelling.loop import ActiveLearning, Rounds
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import Prediction
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import blame, collected_warnings
from koopnet.runtime.progress import timed
from koopnet.thermal.edges import Edges
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.reference import Reference

# Labels need a preparation that costs as much as twenty of them, so a snapshot that needs any gets
# several at a time, and ends well within the tolerance.
_ROUNDS = Rounds(8, 8, margin=3.0, limit=64)


@dataclass(frozen=True)
class SnapshotSolver:
    """Computes and saves single snapshots. It can be sent to a worker.

    Attributes:
        tolerance_meV: The model's error in a snapshot's gap from which on it gets labels.
        teachers: The snapshots whose labels the model has, beside those of the perfect supercell.
    """

    folder: ThermalFolder
    reference: Reference
    settings: EngineSettings
    surrogate: Surrogate
    tolerance_meV: float
    teachers: tuple[Atoms, ...] = ()

    def __call__(self, task: tuple[str, Atoms]) -> None:
        name, atoms = task
        stored = self.folder.load(atoms) if self.folder.has(atoms) else None
        if stored and self._suffices(stored):
            return
        labels = stored.alphas.isfinite().nonzero()[:, 0].tolist() if stored else []
        with blame(name), collected_warnings() as warnings:
            calculation = self.calculation(atoms)
            if self.is_perfect(atoms):
                record = calculation.run(
                    self.reference.originals.tolist(), self.surrogate.uncoupled
                )
            else:
                record = calculation.run(labels, self.surrogate.uncoupled)
                self._loop(record).refine(-1, lambda rows: calculation.label(rows).alphas)
                record = calculation.result()
        self.folder.save(atoms, record.with_warnings(warnings))

    def ground_state(self, atoms: Atoms) -> GroundState:
        """The ground state in the crystal's own basis, whose error is alike in every snapshot."""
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
            pick_device(self.surrogate.resources.device),
            ground=ground,
            localize=self.reference.orbitals,
            dielectric=self._dielectric,
            whole_zone=False,
        )
        calculation.seconds |= seconds
        return calculation

    def edges(self) -> Edges:
        return Edges(self.reference, self._perfect)

    def learning(self, target: Target = eigenvalues) -> ActiveLearning:
        """The loop that has the labels of the perfect supercell and of the teachers."""
        perfect = self.features(self._perfect)
        loop = ActiveLearning(self.surrogate, self.tolerance_meV, _ROUNDS, target, [perfect])
        for index, atoms in enumerate(self.teachers):
            loop.add(index, self.features(self.folder.load(atoms)))
        return loop

    def features(self, record: Record) -> OrbitalDataset:
        """A snapshot's features, with the labels that it has."""
        reference, atoms, ideal = self.reference, record.system.atoms, self.reference.atoms
        moves = reference.displacements(atoms) @ torch.tensor(atoms.cell.array)
        snapshot = record.snapshot(geometry_id(atoms)).without_labels()
        snapshot.distortion = Distortion(
            reference.kinds,
            reference.bands.record.representatives[reference.kinds],
            float(moves.square().sum(1).mean()) / spacing_of(ideal) ** 2,
            math.log(atoms.get_volume() / ideal.get_volume()),
            math.log(record.response.eps_inf / self._perfect.response.eps_inf),
        )
        return replace(self.surrogate.features([snapshot]), alphas=record.alphas)

    @property
    def _perfect(self) -> Record:
        return self.folder.load(self.reference.atoms)

    def is_perfect(self, atoms: Atoms) -> bool:
        return geometry_id(atoms) == geometry_id(self.reference.atoms)

    def _suffices(self, stored: Record) -> bool:
        """Whether it serves this model and tolerance, which need not be those that made it."""
        response, needed = stored.response, self.surrogate.uncoupled
        if needed and (response.deferred if needed is True else response.available is None):
            return False
        return self.is_perfect(stored.system.atoms) or not self._loop(stored).choose(-1)

    def _loop(self, record: Record) -> ActiveLearning:
        """The loop for one more snapshot, whose key is −1 and whose target is its gap."""
        edges, slopes = self.edges(), list[Tensor]()

        def gap(prediction: Prediction) -> Quantities:
            if not slopes:  # which labels hardly change
                slopes.append(edges.gap_slopes(replace(record, alphas=prediction.alphas)))
            return Quantities(slopes[0][None], lambda stds: float(stds[0]))

        loop = self.learning(gap)
        loop.add(-1, self.features(record))
        return loop

    def _dielectric(self, ground: GroundState, orbitals: Orbitals) -> Tensor:
        """The converged crystal's ε∞, changed as the supercell's polarizability has changed."""
        own, at_rest = polarizability(ground, orbitals), self.reference.atoms

        def of_the_perfect_cell() -> dict[str, Tensor]:
            value = own
            if not self.is_perfect(ground.system.atoms):
                value = polarizability(
                    other := self.ground_state(at_rest), self.reference.orbitals(other)
                )
            return {"polarizability": torch.tensor(value, dtype=torch.float64)}

        name = f"polarizabilities/{geometry_id(at_rest)}"
        perfect = self.folder.step(name, of_the_perfect_cell)["polarizability"]
        return torch.eye(3) + (self.reference.dielectric - torch.eye(3)) * own / perfect
