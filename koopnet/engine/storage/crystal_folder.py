"""A crystal's calculation on disk: ``crystal.json``, its snapshot, and its bands."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from koopnet.bands.calculate import solve_bands
from koopnet.core.snapshot import Snapshot, Unfinished, geometry_id
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.learning import settled_tolerance
from koopnet.engine.cost import within_memory
from koopnet.engine.record import Record
from koopnet.engine.revisions import numerics_of
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.folder import UNSTATED, EngineFolder, resumed_settings
from koopnet.engine.storage.known_errors import known_errors
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.system.spin import Spin, spin_tag
from koopnet.engine.system.system import System
from koopnet.runtime.errors import warn
from koopnet.runtime.progress import note
from koopnet.storage.files import reading
from koopnet.storage.resuming import Terms, keep_aside

_FIRST_REVISION = 2  # with k-points, and that of a crystal which states none


class CrystalFolder(EngineFolder):
    kind, manifest, crystal = "crystal run", "crystal.json", True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._record, self._bands = path / "snapshot.safetensors", path / "bands.safetensors"

    def begin(self, crystal: System, settings: EngineSettings, split_eV: float | None) -> None:
        """Start a calculation, or resume one."""
        chosen = resumed_settings(settings.physical())
        chosen |= {
            "spin_orbit": crystal.spin_orbit,
            "split_eV": split_eV,
            "supercell": crystal.supercell.repeats,
        }
        moments, spin = crystal.atoms.get_initial_magnetic_moments(), None
        if crystal.unpaired is not None:
            spin = Spin(crystal.unpaired, crystal.stated, moments)
        geometry = {"structure": geometry_id(crystal.atoms) + spin_tag(spin)}
        self.terms().check_continued_by(Terms(chosen, geometry, "structure file"), self.path)
        if record := self.record():
            self.check_belongs(self._record, record, crystal.atoms, settings, crystal.supercell)
            if error := self._known_error(record):
                kept = keep_aside(self.path, [self.manifest, self._record.name, self._bands.name])
                note(f"{error} It is computed anew, and the old files are now in {kept}.")
        self._write_manifest({"settings": geometry | chosen})
        if not self._record.exists():
            self._bands.unlink(missing_ok=True)

    def terms(self) -> Terms:
        if not self._record.exists():
            return Terms()
        settings = self._settings()
        return Terms(settings, {"structure": settings.get("structure", "")})

    def record(self) -> Record | None:
        if not self._record.exists():
            return None
        stored = self._settings()
        with reading(self.path / self.manifest, self.kind):
            named = {key.removeprefix("engine."): stored[key] for key in stored if "." in key}
            engine = EngineSettings(**named)
            numerics = numerics_of(engine, stored["split_eV"])  # older records name fewer
        return replace(load_record(self._record, crystal=True), numerics=numerics)

    def bands(self) -> BandStructure | None:
        """Nothing if there are none, or if they were made from another snapshot."""
        record = self.record() if self._bands.exists() else None
        return BandStructure.load(self._bands, record) if record else None

    def _known_error(self, record: Record) -> str | None:
        cause = next(known_errors(record), None)
        return cause and f"{self.path} is from an earlier koopnet, and {cause}."

    def solved(
        self,
        crystal: System,
        settings: EngineSettings,
        split_eV: float | None,
        device: torch.device,
        tolerance_meV: float | None = None,
        mesh: str = "supercell",
    ) -> BandStructure:
        """The stored bands, once what they lacked is computed. ``mesh`` is that setting's name."""
        bands = self.bands()
        record = bands.record if bands else self.record()
        errors = record and record.errors
        if record and errors and errors.largest > settled_tolerance(tolerance_meV, record):
            self._bands.unlink(missing_ok=True)  # which would not go with the labels to come
            bands = None
        if not bands:
            options = record, self.save, tolerance_meV
            with within_memory(crystal, settings, mesh):
                bands = solve_bands(crystal, settings, split_eV, device, *options)
            bands.save(self._bands)
        return bands

    def save(self, record: Record) -> None:
        save_record(record, self._record)

    def snapshots(self) -> list[Snapshot | Unfinished]:
        self._settings()
        if bands := self.bands():
            if error := self._known_error(bands.record):
                warn(f"{error} Compute it again, by repeating the command that made it.")
            return [bands.snapshot]
        return [Unfinished("the crystal", "run koopnet bands again")]

    def _settings(self) -> dict[str, Any]:
        manifest = self._read_manifest()
        with reading(self.path / self.manifest, self.kind):
            settings = dict(manifest["settings"])
            revision = settings["engine.revision"] or _FIRST_REVISION
            return resumed_settings(UNSTATED) | settings | {"engine.revision": revision}
