"""Cross-validation within the training snapshots."""

import copy
import math
from collections import Counter
from collections.abc import Iterator

import torch
from ase.formula import Formula
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.engine.system.elements import group
from koopnet.models.base import Learner

MANY_MATERIALS = 5  # from here on, the question is how a learner does on another one


def folds(data: OrbitalDataset, count: int, by_material: bool = False) -> Iterator[Tensor]:
    """Masks of the orbitals to hold out: whole materials or snapshots, unless there is only one."""
    units = data.materials() if by_material else data.snapshot
    if len(data.snapshots) == 1:
        units = torch.arange(len(data)).to(data.snapshot)
    count = min(count, len(units.unique()))
    return (units % count == fold for fold in range(count if count > 1 else 0))


def family(composition: str) -> str:
    """A name that compounds share if their elements are from the same columns, as NaCl and KI."""
    counts = Counter[int]()
    try:
        for symbol, count in Formula(composition, strict=True).count().items():
            counts[0 if symbol == "H" else group(symbol)] += count
    except ValueError:
        return composition
    divisor = math.gcd(*counts.values())
    return str(sorted((column, count // divisor) for column, count in counts.items()))


def family_folds(data: OrbitalDataset, count: int) -> Tensor:
    """Masks that hold out whole families, or materials if families are too few, (count, n)."""
    numbers: dict[str, int] = {}
    each = [numbers.setdefault(family(i.composition), len(numbers)) for i in data.snapshots]
    units = data.snapshot.new_tensor(each)[data.snapshot]
    units = units if len(numbers) >= count else data.materials()
    return units % count == torch.arange(count).to(units)[:, None]


def has_many_materials(data: OrbitalDataset) -> bool:
    return len({info.composition for info in data.snapshots}) >= MANY_MATERIALS


class CrossValidation:
    """Up to five folds of labelled ``data``. Each is fitted once, when it is first needed."""

    def __init__(self, learner: Learner, data: OrbitalDataset, by_material: bool = False) -> None:
        self.learner, self.data, self.by_material = learner, data, by_material
        self._masks, self._fitted = list(folds(data, 5, by_material)), list[Learner]()

    def __iter__(self) -> Iterator[tuple[Tensor, Learner]]:
        """The orbitals that are held out, and a copy of the learner that did not see them."""
        for index, held in enumerate(self._masks):
            if index == len(self._fitted):
                self._fitted.append(copy.deepcopy(self.learner).fit(self.data.rows(~held)))
            yield held, self._fitted[index]

    def alphas(self) -> Tensor:
        """The predicted α (n,), each from the fold that holds it out."""
        alphas = torch.full_like(self.data.alphas, torch.nan)
        for held, fitted in self:
            alphas[held] = fitted.predict(self.data.rows(held)).to(alphas)
        return alphas
