"""Make the bundled dataset ``benchmark`` from ``corpus/``. Features are cached, so it resumes.

A crystal gives the orbitals of its primitive cell, and their Hamiltonian at that cell's Γ point.
"""

import zlib
from dataclasses import replace
from pathlib import Path

import torch

import koopnet
from experiments.study import HERE
from koopnet.core.progress import progress
from koopnet.data import OrbitalDataset, Resources, save_dataset
from koopnet.data.reading import BUNDLED
from koopnet.descriptors import default_descriptor, pretrained_descriptor
from koopnet.engine.record import Record
from koopnet.engine.revisions import numerics_of
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record

ALWAYS_TEST = ("H2O", "CsI3Sn")
CRYSTALS = ("ideal", "rattled", "sheared", "mixed")
RESOURCES = Resources(precision="float32")


def split_of(composition: str) -> str:
    is_test = composition in ALWAYS_TEST or zlib.crc32(composition.encode()) % 6 == 0
    return "test" if is_test else "train"


def load(path: Path) -> Record:
    record = load_record(path, crystal=path.stem in CRYSTALS)
    return replace(record, numerics=numerics_of(EngineSettings(revision=2)))


def rows_of(path: Path, descriptors: list[koopnet.Descriptor]) -> OrbitalDataset:
    record = load(path)
    snapshot = record.snapshot(f"{path.parent.name}/{path.stem}")
    sets = [koopnet.featurize([snapshot], descriptor, RESOURCES) for descriptor in descriptors]
    features, parts = torch.cat([s.features for s in sets], 1), [p for s in sets for p in s.parts]
    data = replace(sets[0], features=features, parts=parts).rows(snapshot.translations.originals)
    info = replace(data.snapshots[0], split=split_of(data.snapshots[0].composition))
    if record.system.crystal:
        n, dft = record.n_occupied, record.dft.sum(0)
        blocks = [dft[:n, :n], dft[n:, n:]], [v.sum(0) for v in record.corrections()]
        hamiltonian = koopnet.KIHamiltonian(*blocks)
        info = replace(
            info, n_orbitals=len(data), hamiltonian=hamiltonian, exact_alphas=record.alphas
        )
    return replace(data, snapshots=[info])


def rounded(data: OrbitalDataset) -> OrbitalDataset:
    """The power spectrum to 10 bits and the rest to 16, so that the file is small."""
    bits = torch.tensor([10 if f.group == "power_spectrum" else 16 for f in data.columns])
    mantissas, exponents = data.features.frexp()
    return replace(data, features=torch.ldexp((mantissas * 2**bits).round() / 2**bits, exponents))


def main() -> None:
    descriptors = [default_descriptor(), pretrained_descriptor()]
    paths = sorted((HERE / "corpus").glob("*/*.safetensors"))
    forms = [rows_of(path, descriptors) for path in progress(paths, "Forms")]
    # In this order, the first few training snapshots are a random sample of the materials.
    infos = {form: form.snapshots[0] for form in forms}
    forms.sort(key=lambda f: (infos[f].split == "test", zlib.crc32(infos[f].composition.encode())))
    data = rounded(OrbitalDataset.concatenate(forms))
    save_dataset(data, BUNDLED["benchmark"] / "features.h5", compress=True)


if __name__ == "__main__":
    main()
