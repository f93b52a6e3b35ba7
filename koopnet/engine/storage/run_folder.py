"""An engine run on disk: ``run.json``, and one file for each finished snapshot."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ase import Atoms
from torch import Tensor

from koopnet.core.charge import stated_charge
from koopnet.core.snapshot import Snapshot, Unfinished, geometry_id, placement
from koopnet.engine.basis.expansion import with_plane_waves
from koopnet.engine.calculation import Calculation
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.folder import check_belongs, check_engine, command_line_names
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.system.geometry import is_periodic
from koopnet.engine.system.spin import spin_of, spin_tag
from koopnet.engine.system.system import valence_electrons
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.files import reading, write_atomically
from koopnet.storage.resuming import ResumableFolder, Terms

_AMPLE = 300  # hartree, at which plane waves hold any Gaussian basis


class RunFolder(ResumableFolder):
    kind, manifest = "engine run", "run.json"

    def begin(self, settings: EngineSettings, frames: Mapping[str, Atoms]) -> None:
        """Start a run of these frames, or resume one."""
        stored = self.terms()
        for name in list(stored.geometries)[:1]:
            check_engine(self.path, load_record(self._file(name)).algorithm)
        geometries = {name: _identity(atoms, settings) for name, atoms in frames.items()}
        chosen = command_line_names(settings.physical())
        chosen["periodic"] = is_periodic(next(iter(frames.values())), settings)
        stored.check_continued_by(Terms(chosen, geometries), self.path)
        for name in filter(self.has, frames):
            atoms, file = frames[name].copy(), self._file(name)
            atoms.cell = atoms.cell if settings.cell is None else settings.cell
            check_belongs(file, load_record(file), atoms, settings)
        self._write_manifest({"engine": settings.physical(), "snapshots": geometries})

    def terms(self) -> Terms:
        stored = self._manifest() if (self.path / self.manifest).exists() else {"snapshots": {}}
        if not (done := {k: v for k, v in stored["snapshots"].items() if self.has(k)}):
            return Terms()
        system = load_record(self._file(next(iter(done)))).system
        settings = command_line_names(stored["engine"]) | {"periodic": system.periodic}
        return Terms(settings, done)

    def has(self, name: str) -> bool:
        return self._file(name).exists()

    def load(self, name: str) -> Record:
        record = load_record(self._file(name))
        if record.response.deferred:
            response = record.response.completed(partial(_uncoupled, record, self._settings))
            record = replace(record, response=response)
        return replace(record, numerics=self._settings.numerics)  # older records name fewer

    def save(self, name: str, record: Record) -> None:
        save_record(record, self._file(name))
        self._file(name, ".failed").unlink(missing_ok=True)

    def fail(self, name: str, message: str) -> None:
        write_atomically(self._file(name, ".failed"), message + "\n")

    def failures(self, names: Iterable[str]) -> dict[str, str]:
        notes = {name: self._file(name, ".failed") for name in names}
        return {
            name: note.read_text("utf-8").strip() for name, note in notes.items() if note.exists()
        }

    def snapshots(self) -> list[Snapshot | Unfinished]:
        found: list[Snapshot | Unfinished] = []
        for name in self._manifest()["snapshots"]:
            if self.has(name):
                found.append(self.load(name).snapshot(name))
            elif (note := self._file(name, ".failed")).exists():
                warn(f"{name} failed, and is left out. The cause is in {note}.")
            else:
                found.append(Unfinished(name, "not computed yet"))
        return found

    @cached_property
    def _settings(self) -> EngineSettings:
        """The run's settings, which are fixed once it has a result."""
        with reading(self.path / self.manifest, self.kind):
            return EngineSettings(**self._manifest()["engine"])

    def _file(self, name: str, suffix: str = ".safetensors") -> Path:
        return self.path / "snapshots" / (name + suffix)

    def _manifest(self) -> dict[str, Any]:
        manifest = self._read_manifest()
        with reading(self.path / self.manifest, self.kind):
            if not all(re.fullmatch(r"snapshot-\d+", name) for name in dict(manifest["snapshots"])):
                raise KoopnetError("damaged: snapshots must be named snapshot-N")
        return manifest


def _identity(atoms: Atoms, settings: EngineSettings) -> str:
    """A frame's geometry and spin. Whatever is wrong with it shows when it is computed."""
    spin = None
    with suppress(KoopnetError):
        charge = stated_charge(atoms) if settings.charge is None else settings.charge
        electrons = valence_electrons(atoms, settings.pseudo) - round(charge)
        spin = spin_of(atoms, settings, electrons, is_periodic(atoms, settings))
    return placement(geometry_id(atoms)) + spin_tag(spin)


def _uncoupled(record: Record, settings: EngineSettings) -> Tensor:
    system = record.system
    if system.periodic and system.cutoff is None:  # stored in Gaussians alone, by an earlier engine
        system = replace(
            with_plane_waves(system, replace(settings, ke_cutoff=_AMPLE)), free=0.0, tail=0.0
        )
    return Calculation(system, settings, earlier=replace(record, system=system)).uncoupled()


def snapshot_name(index: int) -> str:
    return f"snapshot-{index + 1:04d}"


def frame_number(name: str) -> int:
    """The frame of the trajectory, from 0, that a snapshot was made from."""
    return int(name.rpartition("-")[2]) - 1
