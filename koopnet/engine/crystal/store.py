"""A crystal's calculation on disk: ``crystal.json``, its snapshot, and its bands."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from koopnet.core.errors import warn
from koopnet.core.files import reading
from koopnet.core.resuming import ResumableFolder, Terms
from koopnet.core.snapshot import Snapshot, Unfinished, geometry_id
from koopnet.engine.crystal.band_structure import BandStructure
from koopnet.engine.crystal.calculation import Crystal, crystal_numerics
from koopnet.engine.crystal.record import CrystalRecord
from koopnet.engine.settings import EngineSettings, resumed_settings

_FIRST_REVISION = 2  # with k-points, and that of a crystal which states none


class CrystalFolder(ResumableFolder):
    kind, manifest = "crystal run", "crystal.json"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._record, self._bands = path / "snapshot.safetensors", path / "bands.safetensors"

    def settle(self, settings: EngineSettings) -> EngineSettings:
        """The settings with their revision: the stored crystal's, or for a new one the newest."""
        return settings.settled(self.terms().settings.get("engine.revision"))

    def begin(self, crystal: Crystal, settings: EngineSettings) -> None:
        """Start a calculation, or resume one."""
        chosen = resumed_settings(settings.physical())
        chosen |= {"split_eV": crystal.split_eV, "supercell": crystal.supercell.repeats}
        geometry = {"structure": geometry_id(crystal.system.atoms)}
        self._claim(Terms(chosen, geometry, "structure file"), {"settings": geometry | chosen})
        if not self._record.exists():
            self._bands.unlink(missing_ok=True)

    def terms(self) -> Terms:
        if not self._record.exists():
            return Terms()
        settings = self._settings()
        return Terms(settings, {"structure": settings.get("structure", "")})

    def record(self) -> CrystalRecord | None:
        if not self._record.exists():
            return None
        stored = self._settings()
        with reading(self.path / self.manifest, self.kind):
            named = {key.removeprefix("engine."): stored[key] for key in stored if "." in key}
            engine = EngineSettings(**named)
            numerics = crystal_numerics(engine, stored["split_eV"])  # older records name fewer
        return replace(CrystalRecord.load(self._record), numerics=numerics)

    def doubts(self, record: CrystalRecord) -> list[str]:
        """About stored functions that are older than the checks of localization."""
        if record.checked or not (fault := next(record.faults(record.bloch_sums()), None)):
            return []
        return [
            f"{self.path} is from an earlier koopnet, and {fault.cause}. Its gap can be wrong by "
            "over 1 eV. Compute it again, with another output."
        ]

    def bands(self) -> BandStructure | None:
        record = self.record() if self._bands.exists() else None
        return BandStructure.load(self._bands, record) if record else None

    def save(self, result: CrystalRecord | BandStructure) -> None:
        result.save(self._bands if isinstance(result, BandStructure) else self._record)

    def snapshots(self) -> list[Snapshot | Unfinished]:
        self._settings()
        if bands := self.bands():
            for doubt in self.doubts(bands.record):
                warn(doubt)
            return [bands.snapshot]
        return [Unfinished("the crystal", "run koopnet bands again")]

    def _settings(self) -> dict[str, Any]:
        manifest = self._read_manifest()
        with reading(self.path / self.manifest, self.kind):
            settings = dict(manifest["settings"])
            revision = settings["engine.revision"] or _FIRST_REVISION
            return settings | {"engine.revision": revision}
