"""Active learning: which α to compute next."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models import Model, Prediction
from koopnet.numerics.gaussian import reveal

_SHIFT = 10.0  # eV a unit of α, for data without a Hamiltonian
_MAX_CANDIDATES = 4000  # their joint covariance is held in memory


def mean_absolute(stds: Tensor) -> float:
    """The mean absolute error of Gaussians with these standard deviations."""
    return math.sqrt(2 / math.pi) * float(stds.mean())


class Quantities(NamedTuple):
    """Energies whose errors matter, to first order in a snapshot's α.

    Attributes:
        slopes: (m, n) in eV.
        error: Sums up their standard deviations (m,) in one error.
        required: (n,), true for an orbital that must be labelled, whatever that error.
    """

    slopes: Tensor
    error: Callable[[Tensor], float] = mean_absolute
    required: Tensor | bool = False

    def stds(self, covariance: Tensor) -> Tensor:
        return (self.slopes @ covariance * self.slopes).sum(1).clamp(min=0).sqrt()

    def error_meV(self, covariance: Tensor) -> float:
        return 1000 * self.error(self.stds(covariance))


Target = Callable[[Prediction], Quantities]


def eigenvalues(prediction: Prediction) -> Quantities:
    """The usual target: the mean error of all levels."""
    return Quantities(prediction.sensitivity * (1 if prediction.info.hamiltonian else _SHIFT))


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
    quantities: Sequence[Quantities] | None = None,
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
        quantities: For each snapshot, other energies than the eigenvalues.
    """
    pool = sorted({*_most_uncertain(predictions), *(index for index, _ in first)})
    data = OrbitalDataset.concatenate([predictions[index].data for index in pool])
    covariance = model.covariance(data).detach().clone()
    sizes = [len(predictions[index].alphas) for index in pool]
    own = [quantities[i] if quantities else eigenvalues(predictions[i]) for i in pool]
    counts = [len(one.slopes) for one in own]
    blocks = [one.slopes @ rows for one, rows in zip(own, covariance.split(sizes), strict=True)]
    variance = torch.cat(
        [(rows.split(sizes, 1)[k] * own[k].slopes).sum(1) for k, rows in enumerate(blocks)]
    ).clamp(min=0)
    cross = torch.cat(blocks)  # cov(ε, α)

    def learn(orbital: int) -> float:
        lost = reveal(covariance, cross, orbital)
        variance.sub_(lost).clamp_(min=0)
        return float(lost.sum())

    known = torch.cat([predictions[index].data.exact_alphas() for index in pool]).isfinite()
    for orbital in known.nonzero()[:, 0].tolist():
        learn(orbital)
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
                share = learn(place) / total
                parts = zip(own, variance.sqrt().split(counts), strict=True)
                remaining = 1000 * statistics.fmean(one.error(stds) for one, stds in parts)
                yield Choice(*places[place], share, remaining)


def _most_uncertain(predictions: Sequence[Prediction]) -> list[int]:
    if len(predictions) == 1:
        return [0]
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
