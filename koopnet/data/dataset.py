"""Descriptor vectors with their labels and the snapshots that they belong to."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.material import Material
from koopnet.core.origin import Origin
from koopnet.core.snapshot import placement
from koopnet.descriptors import Descriptor, Feature
from koopnet.runtime.devices import widest_float
from koopnet.runtime.errors import KoopnetError, check_choice, check_number

COLUMNS = ("features", "alphas", "unrelaxed", "occupied", "spin", "snapshot")
_PER_ORBITAL = (*COLUMNS, "orbital")
# Data that was stored without these groups is of closed shells, has no response, and is no
# snapshot of `thermal`.
_ZERO_IF_ABSENT = ("open_shell", "transitions", "distortion")


@dataclass(frozen=True, eq=False)
class SnapshotInfo:
    """What a dataset keeps of a snapshot.

    ``exact_alphas`` is there if equivalent orbitals share labels, and holds them with the copies.
    A dataset of format 1 has no ``material`` and no ``numerics``. Only a benchmark has a ``split``,
    which is ``train`` or ``test``. ``origins`` has the calculation behind each label, by the
    orbital's index, as far as it is known. Only a kcw.x run states the ``cells`` in its supercell.
    It has its ``own_medium`` if the engine's response takes that run's pseudopotentials. The
    ``folder`` of a snapshot's run is not stored.
    """

    name: str
    geometry_id: str
    source: str
    n_orbitals: int
    hamiltonian: KIHamiltonian | None
    exact_alphas: Tensor | None = None
    material: Material | None = None
    numerics: str | None = None
    split: str | None = None
    origins: Mapping[int, Origin] = field(default_factory=dict)
    cells: int | None = None
    own_medium: bool = False
    folder: Path | None = None

    @property
    def placement(self) -> str:
        """A hash of the atoms and their places, whether or not they are periodic."""
        return placement(self.geometry_id)

    @property
    def composition(self) -> str:
        """The reduced formula, or an empty text if it is not known."""
        return self.material.composition if self.material else ""


@dataclass(frozen=True)
class Part:
    """One descriptor's settings, and the features that it gave."""

    settings: dict[str, Any]
    features: list[Feature]


@dataclass(frozen=True, eq=False, repr=False)
class OrbitalDataset(Dataset[dict[str, Tensor]]):
    """Features and labels, with one item for each orbital, snapshot after snapshot.

    Attributes:
        features: (n, d).
        alphas: (n,), the ab initio values, NaN for an orbital that had no calculation of its own.
        unrelaxed: (n,), α before anything in the cell relaxes. It holds the image correction where
            the data tells it, and is 1 otherwise.
        occupied: (n,).
        spin: (n,).
        snapshot: (n,), indices into ``snapshots``.
        snapshots: Each snapshot's name, source and Hamiltonian.
        parts: The descriptors behind the columns of ``features``.
        orbital: (n,), each one's index in its snapshot. If that is not given, it is counted in
            whole snapshots, and -1 in the others.
    """

    features: Tensor
    alphas: Tensor
    unrelaxed: Tensor
    occupied: Tensor
    spin: Tensor
    snapshot: Tensor
    snapshots: Sequence[SnapshotInfo]
    parts: Sequence[Part]
    orbital: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.long))

    def __post_init__(self) -> None:
        if len(self.orbital) != len(self.snapshot):
            object.__setattr__(self, "orbital", self._counted())

    def _counted(self) -> Tensor:
        counts = self.snapshot.bincount(minlength=len(self.snapshots))
        whole = counts == counts.new_tensor([info.n_orbitals for info in self.snapshots])
        places = self.snapshot.argsort(stable=True).argsort()
        return (places - (counts.cumsum(0) - counts)[self.snapshot]).where(whole[self.snapshot], -1)

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return {name: getattr(self, name)[index] for name in COLUMNS}

    def __repr__(self) -> str:
        count, width = self.features.shape
        return (
            f"OrbitalDataset({len(self.snapshots)} snapshots, {count} orbitals, {width} features)"
        )

    @property
    def columns(self) -> list[Feature]:
        """The name and group of each feature."""
        return [feature for part in self.parts for feature in part.features]

    @property
    def groups(self) -> list[str]:
        """The names of the features' groups."""
        return list(dict.fromkeys(feature.group for feature in self.columns))

    def column(self, group: str, name: str) -> Tensor:
        """The values (n,) of one feature."""
        return self.features[:, self.columns.index(Feature(name, group))]

    def materials(self) -> Tensor:
        """A number for each composition, in the order of their first appearance, (n,)."""
        numbers: dict[str, int] = {}
        each = [numbers.setdefault(info.composition, len(numbers)) for info in self.snapshots]
        return self.snapshot.new_tensor(each)[self.snapshot]

    def levels(self) -> Tensor:
        """Each orbital's DFT level (n,) in eV, less the mean of its spin and filling."""
        return self._of_hamiltonians(
            lambda own: torch.cat([h.diag().real - h.diag().real.mean() for h in own.dft])[:, None],
            1,
        )[:, 0]

    def matrix_elements(self) -> Tensor:
        """Each orbital's DFT level and its couplings in DFT and in KI, (n, 3) in eV.

        Levels count from the mean of the first block, and a coupling is the norm of the orbital's
        off-diagonal elements.
        """

        def table(own: KIHamiltonian) -> Tensor:
            levels = torch.cat([h.diag().real for h in own.dft]) - own.dft[0].diag().real.mean()
            couplings = (
                torch.cat([(block - block.diag().diag()).norm(dim=1) for block in blocks])
                for blocks in (own.dft, own.exchange or own.correction)
            )
            return torch.column_stack([levels, *couplings])

        return self._of_hamiltonians(table, 3)

    def _of_hamiltonians(self, table: Callable[[KIHamiltonian], Tensor], width: int) -> Tensor:
        """The rows (n, width) of each Hamiltonian's ``table``, and zeros where there is none."""
        tables = [torch.zeros(1, width, dtype=torch.float64)]
        for info in self.snapshots:
            own = info.hamiltonian
            tables.append(table(own) if own else torch.zeros(info.n_orbitals, width))
        starts = self.snapshot.new_tensor([len(own) for own in tables]).cumsum(0)
        places = (starts[self.snapshot] + self.orbital).where(self.orbital >= 0, 0)
        return torch.cat(tables).to(self.features)[places]

    def fillings(self) -> dict[str, Tensor]:
        """The indices of the ``occupied`` and of the ``empty`` orbitals, where there are any."""
        masks = {"occupied": self.occupied, "empty": ~self.occupied}
        return {name: mask.nonzero()[:, 0] for name, mask in masks.items() if mask.any()}

    def rows(self, chosen: Tensor | slice) -> "OrbitalDataset":
        """The chosen orbitals. Snapshots that are left with none drop out."""
        values = {name: getattr(self, name)[chosen] for name in _PER_ORBITAL}
        kept, values["snapshot"] = values["snapshot"].unique(return_inverse=True)
        return replace(self, snapshots=[self.snapshots[i] for i in kept.tolist()], **values)

    def exact_alphas(self) -> Tensor:
        """One snapshot's labels (n,), and their copies on truly equivalent orbitals."""
        copies = self.snapshots[0].exact_alphas
        return self.alphas if copies is None or len(copies) != len(self) else copies.to(self.alphas)

    def without_labels(self, dropped: Tensor) -> "OrbitalDataset":
        """The dataset without the labels in a mask (n,), and without their copies."""
        infos = list(self.snapshots)
        for index in self.snapshot[dropped].unique().tolist():
            if (copies := infos[index].exact_alphas) is not None:
                kept = self.alphas[(self.snapshot == index) & ~dropped].to(copies)
                copies = copies.where(torch.isin(copies, kept), torch.nan)
                infos[index] = replace(infos[index], exact_alphas=copies)
        return replace(self, alphas=self.alphas.masked_fill(dropped, torch.nan), snapshots=infos)

    def labelled(self) -> "OrbitalDataset":
        """The orbitals that have an ab initio α."""
        known = self.alphas.isfinite()
        return self if known.all() else self.rows(known)

    def select(self, snapshots: Iterable[int]) -> "OrbitalDataset":
        """The snapshots with these indices, in the dataset's order."""
        return self.rows(torch.isin(self.snapshot, self.snapshot.new_tensor(list(snapshots))))

    def by_snapshot(self) -> Iterator["OrbitalDataset"]:
        """One dataset for each snapshot."""
        ends = self.snapshot.bincount().cumsum(0).tolist()
        return (self.rows(slice(start, end)) for start, end in zip([0, *ends], ends, strict=False))

    def split(self, n_train: int) -> tuple["OrbitalDataset", "OrbitalDataset"]:
        """The first ``n_train`` snapshots, and the rest."""
        check_number("data.n_train", n_train, 1, len(self.snapshots), whole=True)
        end = int((self.snapshot < n_train).sum())
        return self.rows(slice(end)), self.rows(slice(end, None))

    def with_groups(self, groups: Iterable[str]) -> "OrbitalDataset":
        """A copy with only the features of these groups."""
        groups = list(groups)
        for group in groups:
            check_choice("group", group, self.groups)
        parts = [Part(p.settings, [f for f in p.features if f.group in groups]) for p in self.parts]
        return self.with_parts([part for part in parts if part.features])

    def with_parts(self, parts: Sequence[Part]) -> "OrbitalDataset":
        """A copy with only these features, in this order."""
        if list(parts) == list(self.parts):
            return self
        position = {key: index for index, key in enumerate(_keys(self.parts))}
        for part in parts:
            needed = [feature for feature in part.features if feature.group not in _ZERO_IF_ABSENT]
            if not all(key in position for key in _keys([Part(part.settings, needed)])):
                raise KoopnetError(
                    f"holds {' + '.join(map(_describe, self.parts))}, "
                    f"but {_describe(part)} is needed. "
                    "Point data.path at the densities, or featurize them again."
                )
        features = self.features[:, [position.get(key, 0) for key in _keys(parts)]]
        features[:, [key not in position for key in _keys(parts)]] = 0
        return replace(self, features=features, parts=parts)

    def to(self, device: torch.device) -> "OrbitalDataset":
        values = {name: getattr(self, name) for name in _PER_ORBITAL}
        for name, value in values.items():
            values[name] = (
                value.to(widest_float(device)) if value.is_floating_point() else value
            ).to(device)
        return replace(self, **values)

    def detach(self) -> "OrbitalDataset":
        """A copy without the gradients of its features."""
        return replace(self, features=self.features.detach())

    @staticmethod
    def concatenate(datasets: Sequence["OrbitalDataset"]) -> "OrbitalDataset":
        """The snapshots of all the datasets, with the features of the first."""
        pieces, snapshots = [], list[SnapshotInfo]()
        for data in datasets:
            pieces.append(
                replace(data.with_parts(datasets[0].parts), snapshot=data.snapshot + len(snapshots))
            )
            snapshots += data.snapshots
        values = {key: torch.cat([getattr(one, key) for one in pieces]) for key in _PER_ORBITAL}
        return OrbitalDataset(snapshots=snapshots, parts=datasets[0].parts, **values)


def _keys(parts: Sequence[Part]) -> list[tuple[str, str]]:
    settings = [json.dumps(part.settings, sort_keys=True) for part in parts]
    return [(key, f.name) for key, part in zip(settings, parts, strict=True) for f in part.features]


def _describe(part: Part) -> str:
    arguments = ", ".join(
        f"{key}={value}" for key, value in part.settings.items() if key != "_target_"
    )
    return f"{part.settings['_target_'].rpartition('.')[2]}({arguments})"


def parts_of(descriptors: Sequence[Descriptor]) -> list[Part]:
    return [Part(descriptor.settings(), descriptor.features) for descriptor in descriptors]


def encode_parts(parts: Sequence[Part]) -> list[dict[str, Any]]:
    return [{"settings": part.settings, "features": part.features} for part in parts]


def decode_parts(entries: Sequence[dict[str, Any]]) -> list[Part]:
    return [Part(dict(e["settings"]), [Feature(*pair) for pair in e["features"]]) for e in entries]
