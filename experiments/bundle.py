"""Pack a dataset into the package.

Usage: python -m experiments.bundle DIR/features.h5 water8/features
"""

import lzma
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

import koopnet
from koopnet.data import OrbitalDataset, save_dataset
from koopnet.data.reading import BUNDLED
from koopnet.storage.files import write_atomically

_SINGLE = 24  # bits, as in float32


def rounded(values: Tensor, bits: int | Tensor) -> Tensor:
    """The values with so many significant bits, so that they compress well."""
    mantissas, exponents = values.frexp()
    return torch.ldexp((mantissas * 2**bits).round() / 2**bits, exponents)


def bundle(data: OrbitalDataset, name: str) -> None:
    """``name`` is a bundled dataset's, and then ``/features`` or ``/pretrained``."""
    folder, stem = name.split("/")
    with tempfile.TemporaryDirectory() as scratch:
        data = replace(data, features=rounded(data.features, _SINGLE))
        save_dataset(data, path := Path(scratch, "features.h5"), compress=True)
        write_atomically(BUNDLED[folder] / f"{stem}.h5.xz", lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    bundle(koopnet.load_dataset(sys.argv[1]), sys.argv[2])
