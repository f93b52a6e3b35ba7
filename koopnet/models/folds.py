"""Cross-validation within the training snapshots."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner


def folds(data: OrbitalDataset, count: int) -> Iterator[Tensor]:
    """Masks of the orbitals to hold out: whole snapshots, unless there is only one."""
    units = data.snapshot if len(data.snapshots) > 1 else torch.arange(len(data)).to(data.snapshot)
    count = min(count, int(units.max()) + 1)
    return (units % count == fold for fold in range(count if count > 1 else 0))


def held_out_predictions(learner: Learner, data: OrbitalDataset, count: int = 5) -> Tensor:
    """α (n,) of labelled ``data``, each from a copy of the learner that did not see it."""
    alphas = torch.full_like(data.alphas, torch.nan)
    for held in folds(data, count):
        alphas[held] = (
            copy.deepcopy(learner).fit(data.rows(~held)).predict(data.rows(held)).to(alphas)
        )
    return alphas
