"""What the folders of ``run`` and ``bands`` share: results bind the engine's settings."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from ase import Atoms

from koopnet.engine.record import Record
from koopnet.engine.revisions import settled, source_of
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import GAMMA
from koopnet.numerics.supercell import Supercell
from koopnet.storage.resuming import Occupied, ResumableFolder

# In a folder that is older than these settings.
UNSTATED = {"spin_orbit": False, "couplings": "ki", "multiplicity": None, "moments": None}


class EngineFolder(ResumableFolder):
    crystal: ClassVar[bool] = False

    def settle(self, settings: EngineSettings) -> EngineSettings:
        """What the settings leave open is taken from the stored results, if there are any."""
        stored = self.terms().settings
        if settings.spin_orbit == "auto":
            settings = replace(settings, spin_orbit=stored.get("spin_orbit", "auto"))
        return settled(settings, stored.get("engine.revision"), self.crystal)

    @staticmethod
    def check_belongs(
        file: Path, record: Record, atoms: Atoms, settings: EngineSettings, mesh: Supercell = GAMMA
    ) -> None:
        """A manifest only says what was asked for. This looks at what was stored."""
        method = record.source, record.supercell
        if not record.is_of(atoms) or method != (source_of(settings), mesh):
            held = record.system.atoms.get_chemical_formula()
            raise Occupied(
                f"{file} holds another calculation ({held}, {record.source}) than this output is "
                "for. Delete that file, or choose another output."
            )


def resumed_settings(physical: Mapping[str, Any]) -> dict[str, Any]:
    """By their names on the command line. The revision comes first, since others follow from it."""
    keys = sorted(physical, key="revision".__ne__)
    return {key if key == "spin_orbit" else f"engine.{key}": physical[key] for key in keys}
