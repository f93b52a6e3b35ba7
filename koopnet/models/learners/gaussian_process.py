"""A Gaussian process on what the engine's estimate of α leaves over. It needs no label."""

from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, scales_by_filling, shuffled
from koopnet.models.learners.process import Process, distances, hashed, matern, rows_of
from koopnet.numerics.gaussian import Posterior
from koopnet.runtime.errors import KoopnetError

# How far each term of the engine's response may be off, as a share of itself.
_TERMS = {"hartree": 0.001, "local": 0.003, "gradient": 0.1, "charge": 0.015, "spin": 0.25}
_TERMS |= {"third_order": 0.25, "1/unscreened": 0.025}
# Each scale's log-normal prior: its median, its width, and how many widths it may fall and rise.
# Labels of one kind of orbital say nothing of the others, so what reaches across kinds cannot fall.
_PRIOR = {
    "terms": (0.2, 0.7, 0, 4),
    "own_terms": (0.9, 0.7, 0, 4),
    "linear": (0.016, 1.0, 0, 4),
    "smooth": (0.004, 1.0, 0, 4),
    "length": (2.0, 0.5, 4, 0),
    "snapshot": (0.001, 1.0, 4, 4),
    "noise": (0.002, 0.7, 1.2, 4),
    "kind_length": (0.075, 0.5, 0, 0),
}
_BLIND = 8.0  # how much more is left to learn without the engine's estimate
_OWN = 0.02  # and how much less, if that is the other code's own theory in its own pseudopotentials
_MAX_LABELS, _MAX_TUNING = 4000, 400


class _Points(NamedTuple):
    terms: Tensor  # (n, terms), each times its relative error
    features: Tensor  # (n, d), standardized
    amplitude: Tensor  # (n,), about the part of α that is relaxation
    filling: Tensor  # (n,)
    snapshot: Tensor  # (n,), a hash of the geometry


class GaussianProcess(Learner):
    """Corrects the engine's estimate of α: each of its terms, and a smooth function beside them.

    The error grows with an orbital's relaxation, so error bars from no label suit the material.
    Labels then set the scales by the marginal likelihood. Data without the engine's response can
    be learned too, but not from no label.
    """

    has_prior = knows_common_errors = True

    def needs_labels(self, data: OrbitalDataset) -> bool:
        return "estimate" not in data.groups

    def fit(self, data: OrbitalDataset) -> Self:
        known = data.alphas.isfinite().nonzero()[:, 0]
        if len(known) == 0 and self.needs_labels(data):
            raise KoopnetError(
                "no orbital has an ab initio α, and the data lacks the engine's response"
            )
        known, self.state = shuffled(known, _MAX_LABELS), _frame(data)
        points, targets = rows_of(self._points(data), known), (data.alphas - _mean(data))[known]
        scales = _tune(rows_of(points, slice(_MAX_TUNING)), targets[:_MAX_TUNING])
        self.state |= _PROCESS.conditioned(points, targets, scales)
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return _mean(data) + _PROCESS.mean(self.state, self._points(data))

    def covariance(self, data: OrbitalDataset) -> Tensor:
        return _PROCESS.covariance(self.state, self._points(data))

    def _points(self, data: OrbitalDataset) -> _Points:
        filling, ones = (~data.occupied).long(), torch.ones_like(data.unrelaxed)
        if "response" in data.groups:
            columns = {name: data.column("response", name) for name in _TERMS}
            terms = torch.stack(list(columns.values()), dim=1) * self.state["doubts"]
            amplitude = columns["charge"] + columns["spin"] + 0.1
            shares = ones.new_tensor([_OWN if info.own_medium else 1 for info in data.snapshots])
            terms, amplitude = (
                terms * shares[data.snapshot, None],
                amplitude * shares[data.snapshot],
            )
        else:
            terms, amplitude = 0.3 * ones[:, None], 0.4 * _BLIND * ones
        features = (data.features - self.state["mean"][filling]) * self.state["gain"][filling]
        snapshot = hashed(data, (info.placement for info in data.snapshots))
        return _Points(terms, features, amplitude, filling, snapshot)


def leave_one_out(
    data: OrbitalDataset, tuned_without: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each label less what all others predict for it, and that prediction's standard deviation.

    Both are (n,), and NaN without a label. The scales are the prior's, unless a mask, (n,), names
    the labels without which to tune them.
    """
    process, known, data = GaussianProcess(), data.alphas.isfinite(), data.detach()
    process.state = _frame(data)
    points, targets = process._points(data), data.alphas - _mean(data)
    tuning = torch.zeros_like(known) if tuned_without is None else known & ~tuned_without
    scales = _tune(rows_of(points, tuning), targets[tuning])
    # With few features, unlike orbitals can coincide in all. So each gets its own noise too.
    points, noise = rows_of(points, known), scales[list(_PRIOR).index("noise")]
    kernel = _kernel(points, points, scales) + (noise * points.amplitude).square().diag()
    posterior = Posterior.of(kernel, targets[known])
    precisions = torch.cholesky_inverse(posterior.factor).diag()
    errors, stds = torch.full((2, len(data)), torch.nan).to(targets)
    errors[known], stds[known] = posterior.weights / precisions, precisions.rsqrt()
    return errors, stds


def _frame(data: OrbitalDataset) -> dict[str, Tensor]:
    """What turns orbitals into points."""
    return scales_by_filling(data) | {"doubts": data.features.new_tensor(list(_TERMS.values()))}


def _mean(data: OrbitalDataset) -> Tensor:
    if "estimate" in data.groups:
        return data.column("estimate", "estimate")
    return data.unrelaxed - 0.4


def _kernel(left: _Points, right: _Points, scales: Tensor) -> Tensor:
    terms, own_terms, linear, smooth, length, snapshot, noise, kind_length = scales
    same = left.filling[:, None] == right.filling
    distance = distances(left.features, right.features)
    rest = (
        linear**2 * (left.features @ right.features.T)
        + smooth**2 * matern(distance / length)
        + snapshot**2 * (left.snapshot[:, None] == right.snapshot)
        # Not a diagonal, so that equivalent orbitals share their error, and a label is met exactly.
        + noise**2 * torch.exp(-((distance / 0.02) ** 2))
    )
    # Bonds and lone pairs are off to opposite sides, so most of the error is each kind's own.
    # A kind is a mixture of terms: the features' scales would tell even equivalent orbitals apart.
    mixtures = (torch.nn.functional.normalize(points.terms, dim=1) for points in (left, right))
    kind = same * torch.exp(-((distances(*mixtures) / kind_length) ** 2) / 2)
    of_terms = (terms**2 + kind * own_terms**2) * (left.terms @ right.terms.T)
    return of_terms + same * rest * left.amplitude[:, None] * right.amplitude


def _tune(points: _Points, targets: Tensor) -> Tensor:
    medians, widths, falls, rises = targets.new_tensor(list(_PRIOR.values())).T
    bounds = list(zip((-falls).tolist(), rises.tolist(), strict=True))
    return _PROCESS.tuned([(points, targets)], medians, widths, bounds) if len(targets) else medians


# An orbital that is labelled twice may differ a little, as the ΔSCF does not fully converge.
_PROCESS = Process[_Points](lambda *points: partial(_kernel, *points), noise=1e-8, floor=1e-10)
