"""``features.h5``: a dataset on disk."""

import io
import json
import lzma
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
import torch
from torch import Tensor

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.material import Material
from koopnet.core.origin import Origin
from koopnet.core.snapshot import check_alphas
from koopnet.data.dataset import COLUMNS, OrbitalDataset, SnapshotInfo, decode_parts, encode_parts
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import PathLike, as_path, reading, write_atomically
from koopnet.storage.formats import check_stamp, migrate, stamp
from koopnet.storage.tensor_files import digest

_INFO = ("name", "geometry_id", "source", "n_orbitals")
_NOTES = ("numerics", "split")
_OF_KCW = ("cells", "own_medium")
_MOST_COMPRESSION = 16


def save_dataset(data: OrbitalDataset, path: PathLike, *, compress: bool = False) -> None:
    """Write a ``features.h5``. To ``compress`` it pays only if the features were rounded."""
    tensors = {name: getattr(data, name).cpu() for name in COLUMNS}
    if len(data) != sum(info.n_orbitals for info in data.snapshots):  # or else they can be counted
        tensors["orbital"] = data.orbital.cpu()
    header = {
        "descriptor": encode_parts(data.parts),
        "snapshots": [
            {key: getattr(info, key) for key in (*_INFO, "material", *_NOTES)}
            | ({"origins": _shareable_origins(info)} if info.origins else {})
            | {key: getattr(info, key) for key in _OF_KCW if info.cells}
            for info in data.snapshots
        ],
    }
    # In memory first: HDF5 cannot recover from a full disk.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(stamp("dataset"))
        file["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        for name, values in tensors.items():
            options = (
                {"compression": "gzip", "shuffle": True} if compress and values.ndim > 1 else {}
            )
            file.create_dataset(name, data=values.numpy(), **options)
        hamiltonians = file.create_group("hamiltonians")
        for index, info in enumerate(data.snapshots):
            for name, block in (info.hamiltonian.to_tensors() if info.hamiltonian else {}).items():
                hamiltonians[f"{index}/{name}"] = block.numpy()
            if info.exact_alphas is not None:
                file[f"exact_alphas/{index}"] = info.exact_alphas.numpy()
        file.attrs["checksum"] = _checksum(data)
    write_atomically(as_path(path), buffer.getvalue())


def _shareable_origins(info: SnapshotInfo) -> dict[int, Origin]:
    """The labels' origins, with paths from the snapshot's folder on, as people share files."""

    def relative(path: Path) -> Path:
        if info.folder and path.is_relative_to(info.folder):
            return path.relative_to(info.folder.parent)
        return Path(path.name) if path.is_absolute() else path

    return {
        i: o._replace(folder=relative(Path(o.folder)).as_posix()) for i, o in info.origins.items()
    }


def read_dataset(path: Path) -> OrbitalDataset:
    # Through a Python file, HDF5 takes no lock, which read-only and network disks refuse.
    with reading(path, "koopnet dataset"), path.open("rb") as raw:
        return _read(raw, path)


def read_bundled(folder: Path) -> Iterator[OrbitalDataset]:
    """The datasets that ship in a folder. They are packed, since HDF5 pads its small arrays."""
    for path in sorted(folder.glob("*.h5.xz")):
        yield _read(io.BytesIO(lzma.decompress(path.read_bytes())), path)


def _read(raw: BinaryIO, path: Path) -> OrbitalDataset:
    size = raw.seek(0, io.SEEK_END)
    with h5py.File(raw, "r") as file:
        check_stamp("dataset", dict(file.attrs))
        header = json.loads(_array(file, "header", size).numpy().tobytes())
        migrate("dataset", header)
        hamiltonians, snapshots = _member(file, "hamiltonians"), []
        for index, entry in enumerate(header["snapshots"]):
            hamiltonian = None
            if str(index) in hamiltonians:
                group = _member(hamiltonians, str(index))
                hamiltonian = KIHamiltonian.from_tensors(
                    {key: _array(group, key, size) for key in group}
                )
            exact = None
            if "exact_alphas" in file and str(index) in (copies := _member(file, "exact_alphas")):
                exact = _array(copies, str(index), size)
            material = Material(*entry["material"]) if entry["material"] else None
            name, geometry, source, count = (entry[key] for key in _INFO)
            numerics, split = (entry[key] for key in _NOTES)
            origins = {int(i): Origin(*values) for i, values in entry.get("origins", {}).items()}
            known = hamiltonian, exact, material, numerics, split, origins
            of_kcw = {key: entry[key] for key in _OF_KCW if key in entry}
            snapshots.append(SnapshotInfo(name, geometry, source, count, *known, **of_kcw))
        names = [*COLUMNS, "orbital"] if "orbital" in file else COLUMNS
        tensors = {name: _array(file, name, size) for name in names}
        data = OrbitalDataset(
            snapshots=snapshots, parts=decode_parts(header["descriptor"]), **tensors
        )
        if not data.features.isfinite().all():
            raise KoopnetError("holds features that are not finite")
        if file.attrs["checksum"] != _checksum(data):
            raise KoopnetError("damaged: the numbers in it do not match its checksum")
        check_alphas(data.alphas, path)
        return data


def _member(group: h5py.Group, name: str) -> h5py.HLObject:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KoopnetError(f"'{name}' is missing, or is a link to somewhere else")
    return group[name]


def _array(group: h5py.Group, name: str, file_size: int) -> Tensor:
    array = _member(group, name)
    if (
        array.is_virtual
        or array.external
        or array.nbytes > file_size * (_MOST_COMPRESSION if array.compression else 1)
    ):
        raise KoopnetError(f"damaged: '{name}' claims data that the file does not hold")
    return torch.from_numpy(array[()])


def _checksum(data: OrbitalDataset) -> str:
    stored = [info.hamiltonian.to_tensors() for info in data.snapshots if info.hamiltonian]
    blocks = [tensors[key] for tensors in stored for key in sorted(tensors)]
    blocks += [info.exact_alphas for info in data.snapshots if info.exact_alphas is not None]
    return digest(*(getattr(data, name) for name in COLUMNS), *blocks)
