"""Several runs as one dataset."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from koopnet.data.dataset import OrbitalDataset
from koopnet.data.reading import locate
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.files import PathLike, as_path

P = TypeVar("P", bound=PathLike)


def joined(paths: Sequence[P], load: Callable[[P], OrbitalDataset]) -> OrbitalDataset:
    """The runs as one dataset, with the features that all have.

    Each snapshot's name begins with its run's.
    """
    if not paths:
        raise KoopnetError("no data was named")
    if len(paths) == 1:
        return load(paths[0])
    if len({locate(path) for path in paths}) < len(paths):
        raise KoopnetError(f"{', '.join(map(str, paths))}: the same data is named twice")
    sets = [load(path) for path in paths]
    common = [part for part in sets[0].parts if all(part in data.parts for data in sets)]
    if not common:
        raise KoopnetError(f"{', '.join(map(str, paths))} have no descriptor in common")
    kept = {feature.group for part in common for feature in part.features}
    if lost := sorted({group for data in sets for group in data.groups} - kept):
        warn(f"going on without the features that only some of the data has: {', '.join(lost)}")
    pieces = []
    for name, data in zip(_names(paths), sets, strict=True):
        infos = [replace(info, name=f"{name}/{info.name}") for info in data.snapshots]
        pieces.append(replace(data.with_parts(common), snapshots=infos))
    return OrbitalDataset.concatenate(pieces)


def _names(paths: Sequence[PathLike]) -> list[str]:
    """The runs' names: as much of the end of each path as tells them apart."""
    parts = [as_path(path).absolute().parts for path in paths]
    for depth in range(1, max(map(len, parts))):
        if len(set(names := ["-".join(own[1:][-depth:]) for own in parts])) == len(parts):
            return names
    return [f"run-{number + 1}" for number in range(len(parts))]
