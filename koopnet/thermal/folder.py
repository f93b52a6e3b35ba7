"""A thermal calculation on disk. Each result is named by the geometry that it is for.

So temperatures, pairs, trajectories and supercells can be added to a folder without any conflict.
Only the perfect crystal, in ``static``, binds the structure and the engine's settings.
"""

from collections.abc import Callable
from pathlib import Path

from ase import Atoms
from torch import Tensor

from koopnet.core.snapshot import geometry_id
from koopnet.engine.record import Record
from koopnet.engine.settings import ALGORITHM, EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.storage.folder import check_engine
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.system.system import System
from koopnet.runtime.progress import note
from koopnet.storage.files import reading
from koopnet.storage.resuming import (
    OccupiedOutputError,
    ResumableFolder,
    holds_anything,
    keep_aside,
)
from koopnet.storage.tensor_files import load_tensors, save_tensors

_STEP = "thermal step"
_OF_THE_STATIC = "snapshots", "polarizabilities"


class ThermalFolder(ResumableFolder):
    kind, manifest = "thermal run", "thermal.json"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.static = CrystalFolder(path / "static")

    def begin(self, crystal: System, settings: EngineSettings) -> None:
        """Start a calculation, or resume one."""
        if (self.path / self.manifest).exists():
            check_engine(self.path, self._read_manifest()["algorithm"])
        elif holds_anything(self.path):
            raise OccupiedOutputError(f"{self.path} holds something else. Choose another output.")
        self._write_manifest({"algorithm": ALGORITHM})
        self.static.begin(crystal, settings)
        # The snapshots are written in the Wannier functions of the perfect crystal.
        dependent = [name for name in _OF_THE_STATIC if (self.path / name).exists()]
        if dependent and not self.static.terms().settings:
            kept = keep_aside(self.path, dependent)
            note(f"The snapshots are computed anew. The old ones are in {kept}.")

    def step(self, name: str, compute: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """The stored result of that name. It is computed if there is none."""
        path = self.path / f"{name}.safetensors"
        if not path.exists():
            save_tensors(path, _STEP, {}, compute())
        with reading(path, _STEP):
            return load_tensors(path, _STEP)[1]

    def has(self, atoms: Atoms) -> bool:
        return self._file(atoms).exists()

    def load(self, atoms: Atoms) -> Record:
        record = load_record(file := self._file(atoms))
        if not record.is_of(atoms):
            raise OccupiedOutputError(
                f"{file} holds another geometry than its name says. Delete that file."
            )
        return record

    def save(self, atoms: Atoms, record: Record) -> None:
        save_record(record, self._file(atoms))

    def _file(self, atoms: Atoms) -> Path:
        return self.path / "snapshots" / f"{geometry_id(atoms)}.safetensors"
