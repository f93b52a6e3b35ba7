"""From a prepared crystal to its bands, with as many labels as the tolerance takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from koopnet.bands.target import BandTarget
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.zone_scan import scan_spins
from koopnet.engine.calculation import Calculation
from koopnet.engine.cost import within_memory
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.system.system import System
from koopnet.labelling.loop import ActiveLearning, Rounds
from koopnet.labelling.surrogate import Surrogate
from koopnet.runtime.cores import cores
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import check_number, collected_warnings
from koopnet.runtime.progress import note, progress, timed

MANY, USUAL_TOLERANCE = 16, 5.0  # inequivalent orbitals, and meV
ROUNDS = Rounds(2, 2)  # not a label for each core, or the result would depend on the machine


@dataclass(frozen=True)
class BandSolver:
    """Computes a crystal's bands. Warnings go into their record.

    Attributes:
        settings: The engine's.
        surrogate: Predicts α where the tolerance allows it.
        tolerance_meV: As for :func:`calculate_bands`.
        mesh: The name of the setting that chose the k-points, for messages.
        export: Whether the bands get their tight-binding model.
    """

    settings: EngineSettings
    surrogate: Surrogate
    tolerance_meV: float | None = None
    mesh: str = "supercell"
    export: bool = False

    def __post_init__(self) -> None:
        if self.tolerance_meV is not None:
            check_number("tolerance_meV", self.tolerance_meV, 0)

    def __call__(self, crystal: System, folder: CrystalFolder | None = None) -> BandStructure:
        """The bands. A ``folder`` keeps each step, and whatever it holds is not done again."""
        stored = folder.bands() if folder else None
        if stored and self._suffices(stored.record) and (stored.models or not self.export):
            return stored
        earlier = folder.record() if folder else None
        with within_memory(crystal, self.settings, self.mesh):
            bands = self._solve(crystal, earlier, folder.save if folder else lambda record: None)
        if folder:
            folder.save_bands(bands)
        return bands

    def _tolerance(self, record: Record) -> float:
        """The tolerance in meV.

        By default it is 0, unless the orbitals are many or the user chose a model.
        """
        if self.tolerance_meV is not None:
            return self.tolerance_meV
        many = len(record.representatives.unique()) > MANY and not record.magnetic
        return USUAL_TOLERANCE * (many or not self.surrogate.is_default)

    def _suffices(self, record: Record) -> bool:
        if not (errors := record.errors):
            return True
        within = 1000 * errors.largest <= self._tolerance(record)
        return within and errors.model == self.surrogate.digest()

    def _solve(
        self, crystal: System, earlier: Record | None, save: Callable[[Record], None]
    ) -> BandStructure:
        earlier = earlier and replace(earlier, alphas=earlier.labels, errors=None)
        warnings = list[str]()

        def step(compute: Callable[..., Record], *orbitals: Sequence[int]) -> Record:
            with collected_warnings() as found:
                record = compute(*orbitals)
            warnings.extend(found)
            save(record := record.with_warnings(warnings))
            return record

        with collected_warnings() as found:
            device = pick_device(self.surrogate.resources.device)
            calculation = Calculation(crystal, self.settings, device, earlier)
        warnings += found
        record = step(calculation.result)
        if tolerance := self._tolerance(record):
            lacking = ~record.response.uncoupled.flatten(1).any(1) & bool(self.surrogate.uncoupled)
            for orbitals in progress(_batches(record, lacking), "Uncoupled response"):
                record = step(calculation.probe, orbitals)
            record = self.learned(record, partial(step, calculation.label), tolerance)
        for orbitals in progress(_batches(record, record.alphas.isnan()), "Screening"):
            record = step(calculation.label, orbitals)
        with timed(calculation.seconds, "bands"), collected_warnings() as found:
            bands = scan_spins(calculation.grounds, calculation.channels, record, self.export)
        return bands.with_record(
            replace(bands.record.with_warnings(found), seconds=calculation.seconds)
        )

    def learned(
        self, record: Record, label: Callable[[Sequence[int]], Record], tolerance_meV: float
    ) -> Record:
        """The record with all its α, of which ``label`` computes as few as the tolerance allows."""
        if not record.alphas.isnan().any():
            return record
        target = BandTarget(record)
        loop = ActiveLearning(self.surrogate, tolerance_meV, ROUNDS, target)
        loop.add(0, target.data(self.surrogate))

        def label_rows(rows: list[int]) -> Tensor:
            nonlocal record
            record = label(target.orbitals[rows].tolist())
            note(f"Screening: {record.n_screened} orbitals so far")
            return target.labels(record)

        loop.refine(0, label_rows)
        (prediction,) = loop.predict(loop.data[0])
        return target.completed(record, prediction, self.surrogate.digest())


def _batches(record: Record, wanted: Tensor) -> list[list[int]]:
    """The representatives of the ``wanted`` orbitals, one for each core at a time."""
    orbitals = record.representatives[wanted].unique().tolist()
    return [orbitals[start : start + cores()] for start in range(0, len(orbitals), cores())]
