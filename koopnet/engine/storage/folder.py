"""What the folders of ``run`` and ``bands`` share: results bind the engine's settings."""

from collections.abc import Mapping
from typing import Any

from koopnet.core.resuming import ResumableFolder
from koopnet.engine.revisions import settled
from koopnet.engine.settings import EngineSettings


class EngineFolder(ResumableFolder):
    def settle(self, settings: EngineSettings) -> EngineSettings:
        """The settings with their revision: that of the stored results, or else the newest."""
        return settled(settings, self.terms().settings.get("engine.revision"))


def resumed_settings(physical: Mapping[str, Any]) -> dict[str, Any]:
    """By their names on the command line. The revision comes first, since others follow from it."""
    return {f"engine.{key}": physical[key] for key in sorted(physical, key="revision".__ne__)}
