"""Quantum ESPRESSO's plane-wave coefficients, in HDF5 or in Fortran's records."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch

from koopnet.core.plane_wave_run import Waves
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import reading

SUFFIXES = (".hdf5", ".dat")


def either(stem: Path) -> Path:
    """The file of whichever kind the build has written."""
    paths = [stem.with_name(stem.name + suffix) for suffix in SUFFIXES]
    return next((path for path in paths if path.exists()), paths[0])


def read_states(path: Path) -> tuple[torch.Tensor, Waves]:
    """The k-point (3,) in bohr⁻¹, and the states at it."""
    with reading(path, "file of wavefunctions"):
        if path.suffix == ".hdf5":
            with path.open("rb") as raw, h5py.File(raw, "r") as file:
                k, indices, rows = file.attrs["xk"], file["MillerIndices"][()], file["evc"][()]
        else:
            first, sizes, _, miller, *states = _records(path)
            k, indices = np.frombuffer(first, "<f8", 3, offset=4), np.frombuffer(miller, "<i4")
            if len(states) != np.frombuffer(sizes, "<i4")[3]:
                raise KoopnetError("truncated: some of its states are missing")
            rows = np.stack([np.frombuffer(state, "<f8") for state in states])
        waves = _waves(indices, rows)
        if ((waves.coefficients.norm(dim=1) - 1).abs() > 1e-4).any():
            raise KoopnetError("damaged: its states are not normalized")
        return torch.tensor(k), waves._replace(coefficients=waves.coefficients.to(torch.cfloat))


def read_density(path: Path) -> Waves:
    """The total density in bohr⁻³ and then, with two spins, the magnetization."""
    with reading(path, "charge density"):
        if path.suffix == ".hdf5":
            with path.open("rb") as raw, h5py.File(raw, "r") as file:
                rows = [file[name][()] for name in ("rhotot_g", "rhodiff_g") if name in file]
                return _waves(file["MillerIndices"][()], np.stack(rows))
        _, _, miller, *parts = _records(path)
        rows = [np.frombuffer(part, "<f8") for part in parts]
        return _waves(np.frombuffer(miller, "<i4"), np.stack(rows))


def _waves(indices: np.ndarray, rows: np.ndarray) -> Waves:
    if not np.isfinite(rows).all():
        raise KoopnetError("holds values that are not finite")
    pairs = torch.tensor(rows).view(len(rows), indices.size // 3, 2)
    return Waves(torch.tensor(indices).view(-1, 3).long(), torch.view_as_complex(pairs))


def _records(path: Path) -> Iterator[bytes]:
    """The file's Fortran records, each of which lies between two copies of its length."""
    data, start = path.read_bytes(), 0
    while start < len(data):
        marker = data[start : start + 4]
        end = start + 4 + int.from_bytes(marker, "little")
        if data[end : end + 4] != marker:
            raise KoopnetError("truncated or damaged: a record does not end as it began")
        yield data[start + 4 : end]
        start = end + 4
