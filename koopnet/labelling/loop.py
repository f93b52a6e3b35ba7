"""Active learning: predict α, choose the labels that help most, and compute them."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.evaluation.selection import (
    Quantities,
    Target,
    diverse_orbitals,
    eigenvalues,
    rank_orbitals,
)
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import Model, Prediction
from koopnet.runtime.progress import timed

FIRST_LABELS = 4  # of each filling, before a model's error bars are believed

_JOINT = 2500  # orbitals, whose covariance is held at once

Key = str | int
Place = tuple[int, int]  # a snapshot among those in question, and a row of its data


class Rounds(NamedTuple):
    """How many labels are computed between two fits.

    Attributes:
        fewest: A round has so many, even if fewer would meet the tolerance.
        most: It has no more than these, or than ``growth`` times the labels so far.
        margin: A snapshot that needs any label gets enough to end so many times below it.
        limit: The most labels in one snapshot.
    """

    fewest: int = 1
    most: float = math.inf
    growth: float = 0.0
    margin: float = 1.0
    limit: float = math.inf


class ActiveLearning:
    """The snapshots so far, a model that is fitted to their labels, and the labels to add.

    Args:
        surrogate: Predicts α.
        tolerance_meV: The error to reach.
        rounds: The labels between two fits.
        target: The quantities whose error that is.
        background: More data to learn from, whose labels are no start for the snapshots.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        tolerance_meV: float,
        rounds: Rounds,
        target: Target = eigenvalues,
        background: Sequence[OrbitalDataset] = (),
    ) -> None:
        self.surrogate, self.tolerance, self.rounds = surrogate, tolerance_meV, rounds
        self.target, self.background = target, background
        self.data: dict[Key, OrbitalDataset] = {}
        self.seconds = {"descriptors": 0.0, "learning": 0.0}
        self._model: Model | None = None

    def add(self, key: Key, data: OrbitalDataset) -> None:
        """Take in one snapshot, or its new labels."""
        self.data[key] = data
        if data.alphas.isfinite().any():
            self._model = None

    def forget(self, key: Key) -> None:
        self.data.pop(key, None)
        self._model = None

    def refine(self, key: Key, label: Callable[[list[int]], Tensor]) -> None:
        """Label a snapshot until it meets the tolerance.

        ``label`` computes α for some rows of its data, and returns all of its labels (n,).
        """
        while chosen := self.choose(key):
            self.add(key, replace(self.data[key], alphas=label(chosen)))

    def model(self) -> Model:
        if self._model is None:
            every = [*self.background, *(self.data[key] for key in sorted(self.data))]
            with timed(self.seconds, "learning"):
                self._model = self.surrogate.fit(OrbitalDataset.concatenate(every))
        return self._model

    def predict(self, data: OrbitalDataset) -> list[Prediction]:
        """Each snapshot's α, with its labels taken in."""
        return [prediction.with_labels() for prediction in self.model().estimate(data)]

    def error(self, predictions: Sequence[Prediction]) -> float:
        """The target's expected error in meV, as a mean over the snapshots."""
        return _error(predictions, list(map(self.target, predictions)))

    def std_of_mean(self, predictions: Sequence[Prediction], slopes: Sequence[Tensor]) -> float:
        """The standard deviation of a mean over snapshots, from each one's ``slopes`` (n,) in α.

        The errors of any two go together as those of the pairs within each group do.
        """
        count, size = len(slopes), max(2, _JOINT // len(slopes[0]))
        own = [float(g @ p.covariance @ g) for p, g in zip(predictions, slopes, strict=True)]
        shared, pairs = 0.0, 0
        for start in range(0, count - 1, size):
            group = slice(start, start + size)
            data = OrbitalDataset.concatenate([p.data for p in predictions[group]])
            blank, g = torch.zeros_like(data.unrelaxed), torch.cat(list(slopes[group]))
            joint = Prediction(data, blank, self.model().covariance(data), blank, blank.bool())
            shared += float(g @ joint.with_labels().covariance @ g) - sum(own[group])
            pairs += math.perm(len(own[group]), 2)
        return max(0, sum(own) + shared * math.perm(count, 2) / max(pairs, 1)) ** 0.5 / count

    def first_labels(
        self, key: Key, least: int = FIRST_LABELS, candidates: Tensor | None = None
    ) -> list[int]:
        """Unlike orbitals of each filling with fewer than ``least`` labels, if any are needed."""
        data = self.data[key]
        if not self.surrogate.needs_labels(data):
            return []
        seen = torch.cat([own.occupied[own.alphas.isfinite()] for own in self.data.values()])
        short = (data.occupied[:, None] == seen).sum(1) < least
        wanted = short & data.alphas.isnan()
        rows = (wanted if candidates is None else wanted & candidates).nonzero()[:, 0]
        return rows[diverse_orbitals(data.rows(rows), FIRST_LABELS)].tolist()

    def choose(self, key: Key) -> list[int]:
        """The next round of a snapshot's rows to label, or none once it meets the tolerance."""
        if not (data := self.data[key]).alphas.isnan().any():
            return []
        return self.first_labels(key) or [row for _, row in self.ranked(self.predict(data))]

    def ranked(
        self, predictions: Sequence[Prediction], first: Sequence[Place] = (), **costs: Any
    ) -> list[Place]:
        """The cheapest labels that meet the tolerance. The rest is as for :func:`rank_orbitals`."""
        rounds, quantities = self.rounds, list(map(self.target, predictions))
        begun = sum(int(prediction.computed.sum()) for prediction in predictions)
        goal = self.tolerance / rounds.margin
        required = list(map(self._required, predictions, quantities))
        if allowed := costs.get("candidates"):
            required = list(map(torch.logical_and, required, allowed))
        if any(mask.any() for mask in required):
            costs, goal = costs | {"candidates": required}, 0
        elif begun >= rounds.limit or (
            _error(predictions, quantities) <= (goal if begun else self.tolerance) and not first
        ):
            return []
        labels = sum(int(own.alphas.isfinite().sum()) for own in self.data.values())
        most, chosen = max(rounds.most, int(rounds.growth * labels)), list[Place]()
        for choice in rank_orbitals(
            self.model(), predictions, first=first, quantities=quantities, **costs
        ):
            chosen.append((choice.snapshot, choice.orbital))
            enough = goal and choice.remaining_meV <= goal and {*first} <= {*chosen}
            if len(chosen) >= most or (enough and len(chosen) >= rounds.fewest):
                break
        return chosen

    def _required(self, prediction: Prediction, quantities: Quantities) -> Tensor:
        """The orbitals to label in any case. A checkpoint's errors hold only for familiar ones."""
        fixed = self.surrogate.checkpoint is not None
        unfamiliar = (prediction.unfamiliar | prediction.foreign) & fixed
        return (unfamiliar | quantities.required) & ~prediction.computed


def _error(predictions: Sequence[Prediction], quantities: Sequence[Quantities]) -> float:
    pairs = zip(predictions, quantities, strict=True)
    return statistics.fmean(own.error_meV(prediction.covariance) for prediction, own in pairs)
