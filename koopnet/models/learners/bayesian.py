"""Bayesian linear regression with one prior for each group of features: the default learner."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.data.dataset import Part
from koopnet.descriptors import Feature
from koopnet.models.base import Learner, labelled
from koopnet.models.learners.evidence import INTERCEPT_VARIANCE, Evidence
from koopnet.models.learners.moments import accumulate, rows_at_once
from koopnet.numerics.gaussian import Posterior
from koopnet.runtime.errors import check_number

_BORROWED = 2  # each filling's scales are pulled towards the pooled ones by this many orbitals
_LEVEL = Part({}, [Feature("level", "level")])


class BayesianLinear(Learner):
    """Bayesian regression: α less its image correction is x·(w + w_filling) + b_filling + noise.

    Occupied and empty orbitals share w. The marginal likelihood sets the prior variance of w and of
    w_filling for each group of features, and the noise.

    Beside both channels of the engine's uncoupled response, x has each orbital's DFT level. Without
    it, the highest orbitals get too little screening, and those make the band edge.

    Args:
        snapshot_noise: The variance of an error that a snapshot's orbitals of one filling have in
            common, relative to each one's own. It does not average out of the eigenvalues.
        widening: A factor on the error bars, on top of what cross-validation finds.
    """

    def __init__(self, snapshot_noise: float = 0.5, widening: float = 1.0) -> None:
        check_number("model.snapshot_noise", snapshot_noise, 0, 100)
        check_number("model.widening", widening, 0.01, 100)
        self.snapshot_noise, self.widening = snapshot_noise, widening

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        if {"uncoupled", "uncoupled_spin"} <= {*data.groups}:
            data = _with_level(data)
        names = data.groups
        groups = data.snapshot.new_tensor([names.index(feature.group) for feature in data.columns])
        self.state = _scales(data, groups)

        blocks = [self._observations(data, filling) for filling in (0, 1)]
        rows = torch.cat(blocks)
        lengths = data.snapshot.new_tensor([len(block) for block in blocks])
        filling = torch.repeat_interleave(lengths)
        surplus = (_filling(data).bincount(minlength=2) - lengths).to(rows)
        evidence = Evidence(rows, filling, groups, surplus)
        variances = evidence.maximize()

        # The weights of both fillings end with their intercept, which is not shared.
        shared = torch.cat([variances.shared[groups], rows.new_zeros(1)])
        own = torch.cat(
            [variances.own[:, groups], rows.new_full((2, 1), INTERCEPT_VARIANCE)], dim=1
        )
        cross = rows[:, :-1] * (shared + own[:, None] * evidence.indicator[:, :, None])
        posterior = Posterior.of(evidence.kernel(variances), rows[:, -1])
        self.state |= {"shared": shared, "own": own, "noise": variances.noise}
        self.state |= {"weights": posterior.mean(cross), "explained": posterior.whitened(cross)}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        filling, state = _filling(data), self.state
        scaled = (self._design(self._features(data), filling) * state["weights"][filling]).sum(1)
        return data.unrelaxed + state["offset"][filling] + state["spread"][filling] * scaled

    def covariance(self, data: OrbitalDataset) -> Tensor:
        filling, state = _filling(data), self.state
        x = self._design(self._features(data), filling)
        same = filling[:, None] == filling
        prior = (x * state["shared"]) @ x.T + same * ((x * state["own"][filling]) @ x.T)
        occupied, empty = state["explained"] @ x.T
        explained = torch.where(data.occupied, occupied, empty)
        noise = state["noise"][filling]
        common = self.snapshot_noise * noise * (same & (data.snapshot[:, None] == data.snapshot))
        spread = self.widening * state["spread"][filling]
        return (prior - explained.T @ explained + noise.diag() + common) * spread[:, None] * spread

    def _features(self, data: OrbitalDataset) -> Tensor:
        """The features, and the DFT level if the fit had that."""
        has_level = self.state["mean"].shape[1] > data.features.shape[1]
        return (_with_level(data) if has_level else data).features

    def _design(self, features: Tensor, filling: Tensor | int) -> Tensor:
        x = (features - self.state["mean"][filling]) * self.state["gain"][filling]
        return torch.column_stack([x, x.new_ones(len(x))])

    def _observations(self, data: OrbitalDataset, filling: int) -> Tensor:
        """Rows (design, target) with independent noise. There are never more rows than columns."""
        chosen = (_filling(data) == filling).nonzero()[:, 0]
        snapshot, state = data.snapshot[chosen], self.state
        targets = (data.alphas - data.unrelaxed)[chosen] - state["offset"][filling]
        targets = targets / state["spread"][filling]

        def plain(rows: slice | Tensor) -> Tensor:
            return torch.column_stack(
                [self._design(data.features[chosen[rows]], filling), targets[rows]]
            )

        # Taking a share of each snapshot's mean out of its rows removes their common noise.
        width = data.features.shape[1] + 2
        sums = targets.new_zeros(len(data.snapshots), width)
        for rows in torch.arange(len(chosen), device=chosen.device).split(
            rows_at_once(width, sums.device)
        ):
            sums.index_add_(0, snapshot[rows], plain(rows))
        counts = snapshot.bincount(minlength=len(sums)).clamp(min=1).to(sums)[:, None]
        shares = sums / counts * (1 - (1 + self.snapshot_noise * counts).rsqrt())

        def whitened(rows: slice) -> Tensor:
            return plain(rows) - shares[snapshot[rows]]

        if len(chosen) <= width:
            return whitened(slice(None))
        values, vectors = torch.linalg.eigh(accumulate(whitened, len(chosen)))
        return values.clamp(min=0).sqrt()[:, None] * vectors.T  # has the same moments


def _filling(data: OrbitalDataset) -> Tensor:
    return (~data.occupied).long()


def _with_level(data: OrbitalDataset) -> OrbitalDataset:
    features = torch.column_stack([data.features, data.levels()])
    return replace(data, features=features, parts=[*data.parts, _LEVEL])


def _scales(data: OrbitalDataset, groups: Tensor) -> dict[str, Tensor]:
    """The scales that centre features and target by filling, and give each group unit variance."""
    mean, spread = _mean_and_spread(data.features, data.occupied, 0)
    varies = spread > 1e-9 * data.features.abs().amax(0)
    gain = torch.where(varies, 1 / spread, 0) * groups.bincount().to(spread).rsqrt()[groups]
    # With a single label, or equivalent ones, α is still taken to be uncertain by about 0.01.
    offset, width = _mean_and_spread((data.alphas - data.unrelaxed)[:, None], data.occupied, 1e-4)
    return {"mean": mean, "gain": gain, "offset": offset[:, 0], "spread": width[:, 0]}


def _mean_and_spread(values: Tensor, occupied: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    means, squares, freedom = [], [], []
    for mask in (occupied, ~occupied):
        count = int(mask.sum())
        variance, mean = torch.var_mean(values[mask] if count else values, dim=0, correction=0)
        means.append(mean)
        squares.append(count * variance)
        freedom.append(max(count - 1, 0))
    pooled = (squares[0] + squares[1] + floor) / max(sum(freedom), 1)
    spreads = [
        (s + _BORROWED * pooled) / (f + _BORROWED) for s, f in zip(squares, freedom, strict=True)
    ]
    return torch.stack(means), torch.stack(spreads).sqrt()
