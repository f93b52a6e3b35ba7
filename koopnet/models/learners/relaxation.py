"""A Gaussian process for ln R, where R is an orbital's relaxation: the default of ``bands``."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite, FrozenShifts, Transitions
from koopnet.models.base import Learner, labelled, shuffled
from koopnet.models.learners.process import Process, distances, hashed, rows_of
from koopnet.numerics.gaussian import misfit
from koopnet.numerics.units import HARTREE

DEGREES = 4  # of freedom, in the prior of the kernel's overall scale
# From `python -m experiments.learning.crystal_prior`. For each feature, the width of its weight and
# the inverse length over which the smooth term changes. Then the widths of a filling's offset, of
# its share of the weights, of its smooth term, and of the noise.
SLOPES = 1.0, 0.058, 0.015, 0.69, 0.33, 0.27, 0.34, 1.4
RATES = 1.5, 0.65, 0.12, 0.43, 0.79, 0.28, 0.57, 5.0
WIDTHS = 0.061, 0.26, 0.18, 0.0006
# The errors within one cell go together. With this factor, the 95% intervals cover under 90% of
# the α in at most one in twenty of the cells that the prior was fitted to.
WIDENING = 1.6

_LEAST_SHARE, _LEAST_RESPONSE = 1e-3, 1e-6  # of the unscreened shift, and in eV
_WEAK = 0.5  # eV, below which the relative change of a coupling means little
_MAX_LABELS = 4000


class _Points(NamedTuple):
    features: Tensor  # (n, 8), centred
    block: Tensor  # (n,), a number for each spin and filling
    identity: Tensor  # (n,), a number for each orbital


class RelaxationProcess(Learner):
    """Learns the logarithm of an orbital's relaxation from a few others of the same material.

    Its features are the orbital's curvature, its DFT level and couplings, and its uncoupled
    response. All fillings share a linear term, and each adds a linear and a smooth one of its own.
    The prior was fitted to crystals. Labels that surprise it widen the error bars.
    """

    has_prior = knows_common_errors = True

    def descriptor(self) -> Composite:
        return Composite([FrozenShifts(), Transitions()])

    def fit(self, data: OrbitalDataset) -> Self:
        self.state, known = {"mean": _features(data).mean(0)}, labelled(data)
        chosen = shuffled(torch.arange(len(known)).to(known.snapshot), _MAX_LABELS)
        points, targets = rows_of(self.points(known), chosen), log_relaxation(known)[chosen]
        scales = targets.new_tensor([*SLOPES, *RATES, *WIDTHS, 1.0])
        squares = misfit(PROCESS.kernel(points, points)(scales), targets)[0]
        surprise = (DEGREES + squares) / (DEGREES + len(targets) - 2)
        scales[-1] = WIDENING * surprise.clamp(min=1).sqrt()
        self.state |= PROCESS.conditioned(points, targets, scales)
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return data.unrelaxed - self._shares(data)

    def covariance(self, data: OrbitalDataset) -> Tensor:
        shares = self._shares(data)
        return PROCESS.covariance(self.state, self.points(data)) * shares.outer(shares)

    def points(self, data: OrbitalDataset) -> _Points:
        centred = _features(data) - self.state["mean"]
        return _Points(centred, 2 * data.spin + data.occupied, identities(data))

    def _shares(self, data: OrbitalDataset) -> Tensor:
        """The relaxation over the unscreened shift, (n,)."""
        return (PROCESS.mean(self.state, self.points(data))).exp() / unscreened(data)


def unscreened(data: OrbitalDataset) -> Tensor:
    """The unscreened shifts (n,) in eV."""
    return data.column("shifts", "unscreened").abs()


def log_relaxation(data: OrbitalDataset) -> Tensor:
    """The logarithm (n,) of how far relaxation moves each level in eV, or NaN without a label."""
    return ((data.unrelaxed - data.alphas).clamp(min=_LEAST_SHARE) * unscreened(data)).log()


def traits(data: OrbitalDataset) -> Tensor:
    """The logarithm of the unscreened shift, the level, and the logarithms of the two couplings."""
    levels, couplings = data.matrix_elements().tensor_split([1], dim=1)
    return torch.column_stack([unscreened(data).log(), levels / HARTREE, (couplings + _WEAK).log()])


def identities(data: OrbitalDataset) -> Tensor:
    """A number (n,) for each orbital, so that its noise goes with it and a label is met exactly."""
    return hashed(data, (info.placement + info.source for info in data.snapshots)) + data.orbital


def _features(data: OrbitalDataset) -> Tensor:
    response = data.with_groups(["transitions"]).features.clamp(min=_LEAST_RESPONSE)
    charge, spin = response.chunk(2, dim=1)
    shares = (charge[:, 1:] / charge[:, :1]).log(), (spin[:, 0] / charge[:, 0]).sqrt()
    return torch.column_stack([traits(data)[:, :3], charge[:, 0].log(), *shares])


def _kernel_of(left: _Points, right: _Points) -> Callable[[Tensor], Tensor]:
    def covariance(scales: Tensor) -> Tensor:
        slopes, rates, widths = scales.split(len(SLOPES))
        offset, share, smooth, noise, overall = widths.square()
        linear = (left.features * slopes**2) @ right.features.T
        r = 3**0.5 * distances(left.features * rates, right.features * rates)
        own = offset + share * linear + smooth * (1 + r) * torch.exp(-r)
        alike, same = left.block[:, None] == right.block, left.identity[:, None] == right.identity
        return overall * (4 + linear + alike * own + same * noise)

    return covariance


PROCESS = Process(_kernel_of, noise=1e-10, floor=1e-12)
