"""Active learning: which α to compute next."""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models import Model, Prediction

FIRST_LABELS = 4  # of each filling, before a model's error bars are believed
_SHIFT = 10.0  # eV a unit of α, for data without a Hamiltonian
_MAX_CANDIDATES = 4000  # their joint covariance is held in memory


class Choice(NamedTuple):
    snapshot: int
    orbital: int
    share: float  # of the eigenvalues' total variance that this label removes
    remaining_meV: float  # the mean eigenvalue error to expect once it, and those before, are known


def rank_orbitals(
    model: Model,
    predictions: Sequence[Prediction],
    overhead: float = 0,
    companions: Sequence[Sequence[int]] | None = None,
    candidates: Sequence[Tensor] | None = None,
    first: Sequence[tuple[int, int]] = (),
) -> Iterator[Choice]:
    """Unlabelled orbitals, each the one that most reduces the variance of all eigenvalues.

    The variance after a label does not depend on the label's value, so each choice can allow for
    those before it. Of a long trajectory, only the most uncertain snapshots take part.

    Args:
        model: Gives the covariance between snapshots.
        predictions: One for each snapshot.
        overhead: What returning to a snapshot costs, in labels.
        companions: For each snapshot, the orbitals that any return to it computes.
        candidates: For each snapshot, a mask of the orbitals that may be chosen.
        first: (snapshot, orbital) of those that are computed in any case.
    """
    pool = sorted({*_most_uncertain(predictions), *(index for index, _ in first)})
    data = OrbitalDataset.concatenate([predictions[index].data for index in pool])
    covariance = model.covariance(data).detach().clone()
    sizes = [len(predictions[index].alphas) for index in pool]
    blocks = zip(pool, covariance.split(sizes), strict=True)
    cross = torch.cat(
        [predictions[index].sensitivity @ rows for index, rows in blocks]
    )  # cov(ε, α)
    diagonal = [rows.split(sizes, 1)[k] for k, rows in enumerate(cross.split(sizes))]
    variance = torch.cat(
        [(d * predictions[i].sensitivity).sum(1) for i, d in zip(pool, diagonal, strict=True)]
    )

    def reveal(orbital: int) -> float:
        scale = covariance[orbital, orbital].clamp(min=1e-20).rsqrt()
        column, effect = covariance[orbital] * scale, cross[:, orbital] * scale
        covariance.addr_(column, column, alpha=-1)
        cross.addr_(effect, column, alpha=-1)
        variance.sub_(effect.square()).clamp_(min=0)
        return float(effect.square().sum())

    known = torch.cat([predictions[index].data.exact_alphas() for index in pool]).isfinite()
    for orbital in known.nonzero()[:, 0].tolist():
        reveal(orbital)
    total = max(float(variance.sum()), 1e-30)
    # A learner's own variance can miss that an orbital is unlike any that it has seen.
    urgency = torch.cat([predictions[index].novelty for index in pool]).clamp(1, 10)
    places = [
        (index, orbital) for index, size in zip(pool, sizes, strict=True) for orbital in range(size)
    ]
    owners = torch.tensor([index for index, _ in places])
    cost = torch.full_like(urgency, 1 + overhead)
    barred = ~torch.cat([candidates[i] for i in pool]) if candidates else torch.zeros_like(known)
    queue = [places.index(place) for place in first]
    while queue or not (known | barred).all():
        gains = urgency / cost * cross.square().sum(0) / covariance.diag().clamp(min=1e-20)
        best = queue.pop(0) if queue else int(gains.masked_fill(known | barred, -1).argmax())
        index, orbital = places[best]
        cost[owners == index] = 1
        for place in (
            best - orbital + other
            for other in [*(companions[index] if companions else []), orbital]
        ):
            if not known[place]:
                known[place] = True
                share = reveal(place) / total
                remaining = 1000 * math.sqrt(2 / math.pi) * float(variance.sqrt().mean())
                yield Choice(*places[place], share, remaining)


def expected_error(predictions: Sequence[Prediction]) -> float:
    """The mean one of the eigenvalues, in meV."""
    return _scale(predictions) * statistics.fmean(p.expected_error_meV for p in predictions)


def labels_needed(
    model: Model,
    predictions: Sequence[Prediction],
    tolerance_meV: float,
    first: Sequence[tuple[int, int]] = (),
    **options: Any,
) -> Iterator[tuple[int, int]]:
    """The snapshot and orbital of each, until the :func:`expected_error` is within the tolerance.

    The ``predictions`` have taken their labels in. The rest is as for :func:`rank_orbitals`.
    """
    if expected_error(predictions) <= tolerance_meV and not first:
        return
    scale, waiting = _scale(predictions), set(first)
    for snapshot, orbital, _, remaining in rank_orbitals(
        model, predictions, first=first, **options
    ):
        yield snapshot, orbital
        waiting.discard((snapshot, orbital))
        if tolerance_meV and scale * remaining <= tolerance_meV and not waiting:
            return


def _scale(predictions: Sequence[Prediction]) -> float:
    return 1 if all(p.info.hamiltonian for p in predictions) else _SHIFT


def _most_uncertain(predictions: Sequence[Prediction]) -> list[int]:
    errors = [prediction.with_labels().expected_error_meV for prediction in predictions]
    pool, count = list[int](), 0
    for index in sorted(range(len(errors)), key=lambda i: -errors[i]):
        count += len(predictions[index].alphas)
        if pool and (count > _MAX_CANDIDATES or errors[index] == 0):
            break
        pool.append(index)
    return sorted(pool)


def diverse_orbitals(data: OrbitalDataset, count: int) -> list[int]:
    """Up to ``count`` orbitals of each filling that are unlike one another: the first labels."""
    chosen = []
    for rows in data.fillings().values():
        features = data.features[rows]
        points = (features - features.mean(0)) / (features.std(0, correction=0) + 1e-30)
        distances = -points.norm(dim=1)  # so that the most typical orbital comes first
        for step in range(min(count, len(rows))):
            best = int(distances.argmax())
            chosen.append(int(rows[best]))
            fresh = (points - points[best]).norm(dim=1)
            distances = torch.minimum(distances, fresh) if step else fresh
            distances[best] = -1
    return chosen
