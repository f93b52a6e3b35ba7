"""The one structure that a command takes from a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ase import Atoms

from koopnet.engine.system.plausibility import check_lengths
from koopnet.io.md.selection import Selection
from koopnet.io.trajectory import read_trajectory
from koopnet.runtime.errors import KoopnetError, blame


def read_structure(
    path: Path,
    frames: Selection = None,
    elements: Sequence[str] | Mapping[str, str] | None = None,
    length_unit: str | None = None,
    choice: str = "frames=-1",
) -> Atoms:
    """The one structure in a file. ``choice`` shows how the command takes one of several."""
    images = read_trajectory(path, frames, elements, length_unit)
    with blame(path):
        if len(images) > 1:
            raise KoopnetError(f"holds {len(images)} structures. Choose one, as with {choice}.")
        if length_unit is None:
            check_lengths(images)
    return images[0]
