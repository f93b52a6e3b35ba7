"""What the folders of ``run`` and ``bands`` share: results bind the engine's settings."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms

from koopnet.engine.record import Record
from koopnet.engine.settings import ALGORITHM, BESIDE_ENGINE, EngineSettings
from koopnet.engine.system.system import GAMMA
from koopnet.numerics.supercell import Supercell
from koopnet.storage.resuming import OccupiedOutputError, ResumableFolder


def with_stored_coupling(settings: EngineSettings, folder: ResumableFolder) -> EngineSettings:
    """The settings, in which ``spin_orbit=auto`` is the choice behind any stored results."""
    if settings.spin_orbit != "auto":
        return settings
    return replace(settings, spin_orbit=folder.terms().settings.get("spin_orbit", "auto"))


def check_engine(folder: Path, algorithm: int) -> None:
    """Refuse to go on from the results of an earlier ``algorithm``."""
    if algorithm < ALGORITHM:
        raise OccupiedOutputError(
            f"{folder} was made by an earlier engine, whose levels differ, and cannot be resumed. "
            "It still opens as data.path. To compute it anew, choose another output, or set "
            "overwrite=true. For KI as it is published, add engine.couplings=ki."
        )


def check_belongs(
    file: Path, record: Record, atoms: Atoms, settings: EngineSettings, mesh: Supercell = GAMMA
) -> None:
    """Check what was stored, since a manifest only says what was asked for."""
    if not record.is_of(atoms) or (record.source, record.supercell) != (settings.source, mesh):
        held = record.system.atoms.get_chemical_formula()
        raise OccupiedOutputError(
            f"{file} holds another calculation ({held}, {record.source}) than this output is "
            "for. Delete that file, or choose another output."
        )


def command_line_names(physical: dict[str, Any]) -> dict[str, Any]:
    """The engine's settings by the names that they have on the command line."""
    return {key if key in BESIDE_ENGINE else f"engine.{key}": physical[key] for key in physical}
