"""Make the bundled ``corpus`` and ``benchmark`` from ``corpus/``, or those that are named.

A crystal gives the orbitals of its primitive cell, and their Hamiltonian at that cell's Γ point.
Features are cached, so it resumes.
"""

import sys
import zlib
from dataclasses import replace
from pathlib import Path

import torch

import koopnet
from experiments.bundle import bundle, rounded
from experiments.pretraining.corpus import FOLDER, load
from koopnet.data import OrbitalDataset, Resources
from koopnet.descriptors import Composite, default_descriptor, pretrained_descriptor
from koopnet.models.folds import family
from koopnet.runtime.progress import progress

FOLDS = 5
_BITS, _SPECTRUM_BITS = 16, 10
_SMALL = 14  # the most orbitals in a cell of the benchmark, which has 722 features of each


def fold_of(composition: str) -> int:
    return zlib.crc32(family(composition).encode()) % FOLDS


def folds_of(data: OrbitalDataset) -> torch.Tensor:
    """(n,), each orbital's."""
    return torch.tensor([fold_of(info.composition) for info in data.snapshots])[data.snapshot]


def rows_of(
    path: Path, descriptor: koopnet.Descriptor, precision: str = "float32"
) -> OrbitalDataset:
    record = load(path)
    snapshot = record.snapshot(f"{path.parent.name}/{path.stem}")
    data = koopnet.featurize([snapshot], descriptor, Resources(precision=precision))
    data = data.rows(snapshot.translations.originals)

    def at_gamma(term: torch.Tensor | None) -> list[torch.Tensor]:
        blocks = [] if term is None else record.blocks
        return [rounded(term[:, block, block].sum(0), _BITS) for block in blocks]

    dft, potentials, exchange = map(at_gamma, (record.dft, record.potentials, record.exchange))
    hamiltonian = koopnet.KIHamiltonian(dft, potentials, exchange=exchange)
    info = replace(
        data.snapshots[0],
        n_orbitals=len(data),
        hamiltonian=hamiltonian,
        exact_alphas=record.alphas if record.system.crystal else None,
        split="train" if fold_of(data.snapshots[0].composition) else "test",
    )
    bits = [_SPECTRUM_BITS if f.group == "power_spectrum" else _BITS for f in data.columns]
    features = rounded(data.features, torch.tensor(bits))
    return replace(data, features=features, snapshots=[info], orbital=torch.empty(0))


def paths() -> list[Path]:
    """In this order, the first few are a random sample of the materials."""
    return sorted(
        FOLDER.glob("*/*.safetensors"), key=lambda p: (zlib.crc32(p.parent.name.encode()), p)
    )


def corpus() -> list[OrbitalDataset]:
    return [rows_of(path, pretrained_descriptor()) for path in progress(paths(), "Forms")]


def benchmark() -> list[OrbitalDataset]:
    """The small closed shells, with the default features too."""
    records = ((path, load(path)) for path in paths())
    small = [path for path, one in records if len(one.alphas) <= _SMALL and not one.n_down]
    descriptor = Composite([default_descriptor(), pretrained_descriptor()])
    return [rows_of(path, descriptor, "mixed") for path in progress(small, "Forms")]


if __name__ == "__main__":
    for name in sys.argv[1:] or ["corpus", "benchmark"]:
        forms = {"corpus": corpus, "benchmark": benchmark}[name]()
        forms.sort(key=lambda form: form.snapshots[0].split == "test")
        bundle(OrbitalDataset.concatenate(forms), f"{name}/features")
