"""Make the bundled dataset ``corpus`` from ``corpus/``. Features are cached, so it resumes.

A crystal gives the orbitals of its primitive cell, and their Hamiltonian at that cell's Γ point.
"""

import zlib
from dataclasses import replace
from pathlib import Path

import torch

import koopnet
from experiments.pretraining.corpus import FOLDER, load
from koopnet.core.progress import progress
from koopnet.data import OrbitalDataset, Resources, save_dataset
from koopnet.data.reading import BUNDLED
from koopnet.descriptors import pretrained_descriptor
from koopnet.models.folds import family

FOLDS = 5
_BITS = 16


def fold_of(composition: str) -> int:
    return zlib.crc32(family(composition).encode()) % FOLDS


def folds_of(data: OrbitalDataset) -> torch.Tensor:
    """(n,), each orbital's."""
    return torch.tensor([fold_of(info.composition) for info in data.snapshots])[data.snapshot]


def rows_of(path: Path, descriptor: koopnet.Descriptor) -> OrbitalDataset:
    record = load(path)
    snapshot = record.snapshot(f"{path.parent.name}/{path.stem}")
    data = koopnet.featurize([snapshot], descriptor, Resources(precision="float32"))
    data = data.rows(snapshot.translations.originals)
    blocks = [record.dft[:, b, b] for b in record.blocks], record.corrections()
    hamiltonian = koopnet.KIHamiltonian(*([rounded(h.sum(0)) for h in own] for own in blocks))
    info = replace(
        data.snapshots[0],
        n_orbitals=len(data),
        hamiltonian=hamiltonian,
        exact_alphas=record.alphas if record.system.crystal else None,
        split="train" if fold_of(data.snapshots[0].composition) else "test",
    )
    return replace(data, features=rounded(data.features), snapshots=[info], orbital=torch.empty(0))


def rounded(values: torch.Tensor) -> torch.Tensor:
    """So that the file compresses well."""
    mantissas, exponents = values.frexp()
    return torch.ldexp((mantissas * 2**_BITS).round() / 2**_BITS, exponents)


def paths() -> list[Path]:
    """In this order, the first few are a random sample of the materials."""
    return sorted(
        FOLDER.glob("*/*.safetensors"), key=lambda p: (zlib.crc32(p.parent.name.encode()), p)
    )


def main() -> None:
    forms = [rows_of(path, pretrained_descriptor()) for path in progress(paths(), "Forms")]
    forms.sort(key=lambda form: form.snapshots[0].split == "test")
    data = OrbitalDataset.concatenate(forms)
    save_dataset(data, BUNDLED["corpus"] / "features.h5", compress=True)


if __name__ == "__main__":
    main()
