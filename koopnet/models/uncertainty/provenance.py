"""What a model was trained on, and how other data differs from that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from koopnet.data import OrbitalDataset
from koopnet.data.dataset import SnapshotInfo
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.version import __version__

_UNKNOWN = "unknown"


def provenance_of(known: OrbitalDataset) -> dict[str, Any]:
    """The provenance of labelled data, which must have one source."""
    if len(sources := {info.source for info in known.snapshots} - {_UNKNOWN}) > 1:
        raise KoopnetError(
            f"labels from {' and '.join(sorted(sources))} do not belong in one model"
        )
    counts = known.snapshot.bincount().tolist()
    snapshots = [
        {"name": info.name, "geometry_id": info.geometry_id, "labels": count}
        | {"source": info.source, "numerics": info.numerics, "composition": info.composition}
        for info, count in zip(known.snapshots, counts, strict=True)
    ]
    return {"koopnet": __version__, "torch": str(torch.__version__), "snapshots": snapshots}


def method_change(trained: Sequence[dict[str, Any]], info: SnapshotInfo) -> str | None:
    """A sentence, if the snapshot is known to be from another code, functional or cutoff."""
    sources, numerics = ({entry.get(key) for entry in trained} for key in ("source", "numerics"))
    if not trained or _UNKNOWN in {info.source, *sources}:
        return None
    if info.source not in sources:
        return (
            f"the model was trained on {_listed(sources)} data, and this is {info.source} data. "
            "α differs between engines and functionals."
        )
    if None not in {info.numerics, *numerics} and info.numerics not in numerics:
        return (
            f"the model was trained on {info.source} data with {_listed(numerics)}, and this has "
            f"{info.numerics}. α depends on that."
        )
    return None


def as_other_revision(info: SnapshotInfo) -> SnapshotInfo:
    """The snapshot, named as of the engine that a prior for all materials cannot tell from its own.

    Revision 3 moves an orbital's shift by less than such a prior's own error.
    """
    own, other = sorted([" revision 2", " revision 3"], key=lambda name: name not in info.source)
    return replace(info, source=info.source.replace(own, other))


def _listed(texts: set[Any]) -> str:
    return ", ".join(sorted(texts))
