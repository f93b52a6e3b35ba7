"""A crystal's calculation on disk: ``crystal.json``, its snapshot, and its bands."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from koopnet.core.snapshot import Snapshot, Unfinished, geometry_id
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.folder import check_belongs, check_engine, command_line_names
from koopnet.engine.storage.known_errors import known_errors
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.system.spin import Spin, spin_tag
from koopnet.engine.system.system import System
from koopnet.runtime.errors import warn
from koopnet.storage.files import reading
from koopnet.storage.resuming import ResumableFolder, Terms


class CrystalFolder(ResumableFolder):
    kind, manifest = "crystal run", "crystal.json"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._record, self._bands = path / "snapshot.safetensors", path / "bands.safetensors"

    def begin(self, crystal: System, settings: EngineSettings) -> None:
        """Start a calculation, or resume one."""
        if record := self.record():
            check_engine(self.path, record.algorithm)
        chosen = command_line_names(settings.physical())
        chosen |= {"spin_orbit": crystal.spin_orbit, "supercell": crystal.supercell.repeats}
        moments, spin = crystal.atoms.get_initial_magnetic_moments(), None
        if crystal.unpaired is not None:
            spin = Spin(crystal.unpaired, crystal.stated, moments)
        geometry = {"structure": geometry_id(crystal.atoms) + spin_tag(spin)}
        self.terms().check_continued_by(Terms(chosen, geometry, "structure file"), self.path)
        if record:
            check_belongs(self._record, record, crystal.atoms, settings, crystal.supercell)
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
            engine = EngineSettings(**named, split_eV=stored["split_eV"])
        record = load_record(self._record, crystal=True)
        return replace(record, numerics=engine.numerics)  # older records name fewer

    def bands(self) -> BandStructure | None:
        """The stored bands, unless they were made from another snapshot."""
        record = self.record() if self._bands.exists() else None
        return BandStructure.load(self._bands, record) if record else None

    def save(self, record: Record) -> None:
        self._bands.unlink(missing_ok=True)  # which would not go with it
        save_record(record, self._record)

    def save_bands(self, bands: BandStructure) -> None:
        self.save(bands.record)
        bands.save(self._bands)

    def snapshots(self) -> list[Snapshot | Unfinished]:
        self._settings()
        if bands := self.bands():
            if cause := next(known_errors(bands.record), None):
                warn(
                    f"{self.path} is from an earlier koopnet, and {cause}. Compute it again with "
                    "koopnet bands."
                )
            return [bands.snapshot]
        return [Unfinished("the crystal", "run koopnet bands again")]

    def _settings(self) -> dict[str, Any]:
        manifest = self._read_manifest()
        with reading(self.path / self.manifest, self.kind):
            return dict(manifest["settings"])
