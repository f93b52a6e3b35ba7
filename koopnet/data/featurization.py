"""From snapshots, or from whatever a path holds, to a dataset."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from koopnet.core.material import Material
from koopnet.core.snapshot import Snapshot
from koopnet.data.cache import CacheEntry, default_cache_folder
from koopnet.data.cluster import Cluster
from koopnet.data.dataset import OrbitalDataset, SnapshotInfo, parts_of
from koopnet.data.reading import BUNDLED, holds_only_features, locate, read, stores_features
from koopnet.data.several import joined
from koopnet.data.storage import read_bundled, read_dataset
from koopnet.descriptors import Composite, Descriptor, default_descriptor
from koopnet.descriptors.engine.response import EngineFailure
from koopnet.runtime.devices import pick_device, widest_float
from koopnet.runtime.errors import (
    KoopnetError,
    blame,
    check_choice,
    check_number,
    collected_warnings,
    warn,
)
from koopnet.storage.code import plugin_digest
from koopnet.storage.files import PathLike, as_path


@dataclass(frozen=True)
class Resources:
    """The device, the precision, the cache and the workers with which descriptors are computed.

    Attributes:
        device: ``auto``, ``cpu``, ``cuda`` or ``mps``.
        precision: ``float64``, ``float32``, or ``mixed``, which keeps float64 where it matters.
            MPS always gets float32.
        batch_gb: The orbital densities in one batch. By default, that suits the device's memory.
        cache: A folder, true for the default one, or false for none.
        cluster: Spreads the snapshots over workers.
    """

    device: str = "cpu"
    precision: str = "mixed"
    batch_gb: float | None = None
    cache: PathLike | bool = True
    cluster: Cluster = field(default_factory=Cluster)

    def __post_init__(self) -> None:
        check_choice("precision", self.precision, ["mixed", "float64", "float32"])
        if self.batch_gb is not None:
            check_number("batch_gb", self.batch_gb, 1e-6)

    def cache_folder(self) -> Path | None:
        if isinstance(self.cache, bool):
            return default_cache_folder().absolute() if self.cache else None
        return as_path(self.cache).absolute()


def featurize(
    snapshots: Sequence[Snapshot],
    descriptor: Descriptor | None = None,
    resources: Resources | None = None,
) -> OrbitalDataset:
    """The snapshots as a dataset. Parts of the descriptor that some snapshot lacks are left out.

    So is the uncoupled response of the default descriptor, if a run has spared itself that work.
    The features carry the gradients of any densities or cell that require them.
    """
    if not snapshots:
        raise KoopnetError("there is no snapshot to featurize")
    resources = resources or Resources()
    if any(snapshot.requires_grad for snapshot in snapshots):  # no file or worker keeps a graph
        resources = replace(resources, cache=False, cluster=Cluster())
    parts = Composite([descriptor or default_descriptor()]).parts
    parts = [part for part in parts if all(map(part.fits, snapshots))] or parts
    if descriptor is None and any(s.response and s.response.deferred for s in snapshots):
        parts = [part for part in parts if not part.reads_response]
    # The engine's response is cached by itself, so that it outlasts a change of the other parts.
    runs = itertools.groupby(parts, lambda part: part.runs_engine)
    columns, kept = [], []
    for is_engine, group in runs:
        chosen = Composite(list(group))
        describe = partial(_describe, chosen, resources, resources.cache_folder())
        what = "The engine's response" if is_engine else "Descriptors"
        try:
            columns.append(torch.cat(resources.cluster.map(describe, snapshots, what)))
        except EngineFailure as error:
            if len(chosen.parts) == len(parts):
                raise
            warn(f"going on from the densities alone. {error}")
        else:
            kept += chosen.parts

    sizes = [len(snapshot.occupied) for snapshot in snapshots]
    return OrbitalDataset(
        features=torch.cat(columns, dim=1),
        alphas=torch.cat([s.labels for s in snapshots]),
        unrelaxed=torch.cat(list(map(_unrelaxed, snapshots))),
        occupied=torch.cat([s.occupied for s in snapshots]),
        spin=torch.cat([s.spin for s in snapshots]),
        snapshot=torch.repeat_interleave(torch.tensor(sizes)),
        snapshots=list(map(_info, snapshots)),
        parts=parts_of(kept),
    )


def load_dataset(
    path: PathLike | Sequence[PathLike],
    descriptor: Descriptor | None = None,
    resources: Resources | None = None,
    *,
    skip_unfinished: bool = False,
) -> OrbitalDataset:
    """The dataset at ``path``: a ``features.h5``, or anything that :func:`koopnet.read` opens.

    Without a ``descriptor``, a ``features.h5`` gives what it holds, and densities the default one.
    A list of paths gives their snapshots one after the other.
    """

    def load(one: PathLike) -> OrbitalDataset:
        found = locate(one)
        if stores_features(found) and (data := _stored(found, descriptor)) is not None:
            return data
        return featurize(read(one, skip_unfinished=skip_unfinished), descriptor, resources)

    return joined([path] if isinstance(path, str | os.PathLike) else path, load)


def _stored(path: Path, descriptor: Descriptor | None) -> OrbitalDataset | None:
    """The stored dataset, or nothing if it lacks some features and there are densities."""
    file = path if path.is_file() or path in BUNDLED.values() else path / "features.h5"
    datasets = read_bundled(path) if path in BUNDLED.values() else iter([read_dataset(file)])
    data = next(datasets)
    if descriptor is None:
        return data
    for extra in datasets:  # what only the pretrained model needs
        features = torch.cat([data.features, extra.features], dim=1)
        data = replace(data, features=features, parts=[*data.parts, *extra.parts])
    parts = Composite([descriptor]).parts
    if "uncoupled" not in data.groups:
        parts = [part for part in parts if not part.reads_response] or parts
    if "estimate" not in data.groups and holds_only_features(path):
        parts = [part for part in parts if not part.runs_engine] or parts
    try:
        with blame(file):
            return data.with_parts(parts_of(parts))
    except KoopnetError:
        if holds_only_features(path):
            raise
    return None


def _unrelaxed(s: Snapshot) -> Tensor:
    return s.response.unrelaxed_alphas() if s.response else torch.ones(len(s.occupied)).double()


def _info(s: Snapshot) -> SnapshotInfo:
    copies = s.exact_alphas if s.exact_alphas.isfinite().sum() > s.computed.sum() else None
    identity = s.name, s.geometry_id, s.source, len(s.occupied), s.hamiltonian, copies
    known = Material.of(s.atoms), s.convention.numerics
    info = SnapshotInfo(*identity, *known, origins=s.origins, folder=s.folder)
    if run := s.plane_waves:
        return replace(info, cells=len(run.supercell), own_medium=bool(run.pseudos))
    return info


def _describe(
    descriptor: Composite, resources: Resources, cache: Path | None, snapshot: Snapshot
) -> Tensor:
    features, warnings = _cached(descriptor, resources, cache, snapshot)
    for warning in warnings:
        warn(warning)
    return features


def _cached(
    descriptor: Composite, resources: Resources, cache: Path | None, snapshot: Snapshot
) -> tuple[Tensor, list[str]]:
    device = pick_device(resources.device)
    dtype = torch.float32 if resources.precision == "float32" else widest_float(device)
    mixed = resources.precision == "mixed"
    code = cache and plugin_digest(*map(type, descriptor.parts))
    entry = (
        CacheEntry(cache, snapshot, descriptor, f"{dtype}{mixed}", code) if cache and code else None
    )
    batch_bytes = resources.batch_gb and resources.batch_gb * 1e9
    if entry and (stored := entry.load()) is not None:
        return stored
    with torch.set_grad_enabled(snapshot.requires_grad), blame(snapshot.name):
        with collected_warnings() as warnings:
            features = descriptor.describe(snapshot, device, dtype, batch_bytes, mixed)
        features = features.cpu().double()
        if features.shape != (len(snapshot.occupied), len(descriptor.features)):
            raise KoopnetError(
                f"the descriptor names {len(descriptor.features)} features, "
                f"but gave {tuple(features.shape)}"
            )
        if not features.isfinite().all():
            raise KoopnetError("its descriptors are not finite. Check its densities.")
    if entry:
        entry.save(features, warnings)
    return features, warnings
