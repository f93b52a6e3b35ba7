"""A crystal's calculation on disk: ``crystal.json``, its snapshot, and its bands."""

import json
from pathlib import Path
from typing import Any

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.files import check_stamp, reading, stamp, write_json
from koopnet.core.snapshot import Snapshot, Unfinished, geometry_id
from koopnet.engine.crystal.band_structure import BandStructure
from koopnet.engine.crystal.calculation import Crystal
from koopnet.engine.crystal.record import CrystalRecord
from koopnet.engine.settings import EngineSettings

_KIND = "crystal run"


class CrystalFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._manifest = path, path / "crystal.json"
        self._record, self._bands = path / "snapshot.safetensors", path / "bands.safetensors"

    def begin(self, crystal: Crystal, settings: EngineSettings) -> None:
        """Start a calculation, or resume one."""
        chosen = {
            "structure": geometry_id(crystal.system.atoms),
            "supercell": crystal.supercell.repeats,
            "split_eV": crystal.split_eV,
            **{f"engine.{key}": value for key, value in settings.physical().items()},
        }
        stored = self._settings() if self._record.exists() else {}
        for key, value in json.loads(json.dumps(chosen)).items():
            if stored.get(key, value) != value:
                other = f"{key}={stored[key]}, not {value}"
                other = "another structure" if key == "structure" else other
                raise KoopnetError(
                    f"{self.path} was run with {other}. "
                    "Resume with the same settings, or choose another output."
                )
        if not stored:
            self._bands.unlink(missing_ok=True)
        write_json(self._manifest, {**stamp(_KIND), "settings": chosen})

    def record(self) -> CrystalRecord | None:
        return CrystalRecord.load(self._record) if self._record.exists() else None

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
        with reading(self._manifest, _KIND):
            manifest = json.loads(self._manifest.read_bytes())
            check_stamp(_KIND, manifest)
            return dict(manifest["settings"])
