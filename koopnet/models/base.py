"""The interface that every learner shares."""

from collections import Counter
from typing import Any, Self

import torch
from torch import Tensor

from koopnet.core.plugins import Plugin
from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite
from koopnet.descriptors.base import Descriptor
from koopnet.runtime.errors import KoopnetError


class Learner(Plugin):
    """Maps descriptor vectors to screening parameters.

    A subclass defines :meth:`fit` and :meth:`predict`. It keeps each constructor argument as an
    attribute of the same name, and all that it learns as tensors in ``state``. Those two make its
    checkpoint.
    """

    state: dict[str, Tensor]
    needs_float64 = True  # if so, it runs on the CPU when the device has no float64
    can_save = True
    has_prior = False  # if so, `fit` also gets the unlabelled orbitals, and may get no other
    knows_common_errors = False  # if so, its covariance is taken as it is
    is_general = False  # if so, it is meant for all materials, and its errors are large
    is_pretrained = False  # if so, it needs no label whatever the data
    needs_many_materials = False  # if so, `compare` tries it only on data that has them

    @property
    def name(self) -> str:
        return type(self).__name__

    def fit(self, data: OrbitalDataset) -> Self:
        """Learn from the labelled orbitals of ``data``, forgetting any earlier fit."""
        raise NotImplementedError

    def predict(self, data: OrbitalDataset) -> Tensor:
        """α, (n,). The labels of ``data`` must not be used."""
        raise NotImplementedError

    def covariance(self, data: OrbitalDataset) -> Tensor | None:
        """The covariance (n, n) of the errors in α.

        Without it, cross-validation supplies the error bars.
        """
        return None

    def descriptor(self) -> Composite | None:
        """The one that it is made for, if it can use no other."""
        return None

    def extra_descriptors(self) -> list[Descriptor]:
        """The descriptors whose features it needs, whichever one the user chose."""
        return []

    def groups_seen(self, data: OrbitalDataset) -> list[str]:
        """The groups of that data's features that it learns from."""
        own = self.descriptor()
        return (
            list(dict.fromkeys(feature.group for feature in own.features)) if own else data.groups
        )

    def needs_labels(self, data: OrbitalDataset) -> bool:
        """Whether it cannot predict this data from no label."""
        return not self.is_pretrained

    def novelty(self, data: OrbitalDataset) -> Tensor | None:
        """A score (n,), above 1 for an unfamiliar orbital, if it knows more than its labels."""
        return None

    def provenance(self) -> dict[str, Any]:
        """What it knew before its fit, for checkpoints and reports."""
        return {}

    def loss_curves(self) -> dict[str, list[float]]:
        """Named values for each epoch of the last fit, if it had epochs."""
        return {}

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Take the ``state`` from a checkpoint."""
        self.state = state


class Wrapper(Learner):
    """A learner that passes a part of the data on to another ``learner``."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self.needs_float64, self.can_save = learner.needs_float64, learner.can_save

    @property
    def name(self) -> str:
        return self.learner.name

    def extra_descriptors(self) -> list[Descriptor]:
        return self.learner.extra_descriptors()

    def groups_seen(self, data: OrbitalDataset) -> list[str]:
        return self.learner.groups_seen(data)


def labelled(data: OrbitalDataset) -> OrbitalDataset:
    if len(known := data.labelled()) == 0:
        raise KoopnetError("no orbital has an ab initio screening parameter to train on")
    return known


def standardizer(features: Tensor) -> dict[str, Tensor]:
    """Each feature's mean and standard deviation. A constant feature keeps its scale."""
    scale, mean = torch.std_mean(features, dim=0, correction=0)
    constant = scale <= len(features) * torch.finfo(features.dtype).eps * mean.abs()
    return {"mean": mean, "scale": torch.where(constant, 1, scale)}


def standardize(features: Tensor, state: dict[str, Tensor]) -> Tensor:
    return (features - state["mean"]).div_(state["scale"])


def balanced_scales(data: OrbitalDataset, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's mean in these rows, and a gain that gives all groups a total variance of 1."""
    counts, features = Counter(feature.group for feature in data.columns), data.features[rows]
    sizes = features.new_tensor([counts[feature.group] * len(counts) for feature in data.columns])
    spread, mean = torch.std_mean(features, dim=0, correction=0)
    # Equivalent orbitals have no spread, and their rounding errors must not count as one.
    spread = spread + 0.01 * mean.abs() + 1e-9 * features.abs().max() + 1e-30
    return mean, 1 / (spread * sizes.sqrt())


def scales_by_filling(data: OrbitalDataset) -> dict[str, Tensor]:
    """The :func:`balanced_scales` as ``mean`` and ``gain``, (2, d), of the two fillings."""
    scales = (balanced_scales(data, mask | ~mask.any()) for mask in (data.occupied, ~data.occupied))
    return dict(zip(("mean", "gain"), map(torch.stack, zip(*scales, strict=True)), strict=True))


def shuffled(indices: Tensor, most: int, seed: int = 0) -> Tensor:
    """A random choice of at most that many indices."""
    order = torch.randperm(len(indices), generator=torch.Generator().manual_seed(seed))
    return indices[order[:most].to(indices)]
