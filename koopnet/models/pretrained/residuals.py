"""The network's errors in an orbital's shift, as a Gaussian process. Energies are in eV.

Orbitals of one material share most of their error, which is why a few labels remove it.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.data.dataset import SnapshotInfo
from koopnet.models.base import shuffled
from koopnet.models.learners.process import Process, hashed, matern, rows_of
from koopnet.models.uncertainty.provenance import as_other_revision

# The median and the width of each scale's log-normal prior. An orbital's amplitude is made of the
# first three, and the next ones are in units of that.
_PRIOR = {
    "floor": (0.01, 1.0),
    "relaxation": (0.01, 1.0),
    "ensemble": (1.0, 1.0),
    "material": (0.5, 1.0),
    "filling": (0.5, 1.0),
    "linear": (1.0, 1.0),
    "smooth": (0.5, 1.0),
    "rough": (0.1, 1.0),
    "snapshot": (0.1, 1.0),
    "noise": (0.03, 1.0),
    "smooth_length": (1.0, 0.7),
    "rough_length": (0.2, 0.7),
    "madelung": (0.005, 1.0),
}
# The likelihood heeds the many differences within a material, and overstates what its orbitals
# share. Shrinking the smooth term's length with its size leaves those differences as they are.
_SHARED, _NARROWER = ("material", "filling", "linear", "smooth", "smooth_length"), 0.75
_OTHER_METHOD = 0.03  # of the relaxation; kcp.x and the engine differ by 1% in water, and 6% in Si
_AMPLE_CUTOFF = 40  # Ry; with fewer plane waves, compact orbitals relax too little
_EQUIVALENT = 2e-3  # the distance within which orbitals share their noise too
_LABELS_PER_WIDTH = 50  # that it takes to narrow the error bars by one width of their prior
_MOST_LABELS = 400  # in one likelihood


class Points(NamedTuple):
    """What the errors of n orbitals depend on. The last four only tell equal from unequal."""

    features: Tensor  # (n, d), standardized
    relaxation: Tensor
    variance: Tensor  # of the ensemble
    madelung: Tensor  # what multiplies the error in 1/ε∞
    foreign: Tensor  # 1 or more if the network was trained on another code, functional or cutoff
    occupied: Tensor
    material: Tensor
    snapshot: Tensor
    method: Tensor

    @classmethod
    def of(
        cls,
        data: OrbitalDataset,
        features: Tensor,
        relaxation: Tensor,
        variance: Tensor,
        madelung: Tensor,
        trained_methods: Tensor,
        heeds_cutoff: bool,
    ) -> "Points":
        method = method_numbers(data)
        material = hashed(data, (info.composition for info in data.snapshots))
        snapshot = hashed(data, (info.placement for info in data.snapshots))
        other = method_numbers(data, map(as_other_revision, data.snapshots))
        foreign = ~(torch.isin(method, trained_methods) | torch.isin(other, trained_methods))
        if heeds_cutoff:
            factors = features.new_tensor(list(map(_coarseness, data.snapshots)))
            foreign = foreign * factors[data.snapshot]
        labels = data.occupied, material, snapshot, method
        return cls(features, relaxation, variance, madelung, foreign, *labels)


def _coarseness(info: SnapshotInfo) -> float:
    """How many times the usual allowance for another code its plane-wave cutoff calls for."""
    cutoff = re.match(r"(\d+(\.\d+)?)\S* Ry", info.numerics or "")
    return max(1.0, _AMPLE_CUTOFF / max(1.0, float(cutoff[1]))) ** 2 if cutoff else 1.0


def method_numbers(data: OrbitalDataset, infos: Iterable[SnapshotInfo] = ()) -> Tensor:
    """A number (n,) for each method, from the data's snapshots or from ``infos`` in their place."""
    return hashed(data, (f"{info.source} {info.numerics}" for info in infos or data.snapshots))


def fit_scales(points: Points, errors: Tensor) -> Tensor:
    """The kernel's scales, from the errors on many materials that the network did not see."""
    medians, widths = errors.new_tensor(list(_PRIOR.values())).T
    shared = errors.new_tensor([_NARROWER if name in _SHARED else 1 for name in _PRIOR])
    return refine_scales(points, errors, medians, widths) * shared


def refine_scales(
    points: Points, errors: Tensor, medians: Tensor, widths: Tensor | float
) -> Tensor:
    """The most probable scales, under a log-normal prior."""
    materials = ((points.material == one).nonzero()[:, 0] for one in points.material.unique())
    chosen = (shuffled(rows, _MOST_LABELS) for rows in materials)
    blocks = [(rows_of(points, rows), errors[rows]) for rows in chosen]
    # A few labels that happen to agree say nothing of the other kinds of orbital.
    trust = min(4, len(errors) / _LABELS_PER_WIDTH)
    bounds = [(-4, trust) if name.endswith("length") else (-trust, 4) for name in _PRIOR]
    return PROCESS.tuned(blocks, medians, widths, bounds, ftol=1e-5)


def _kernel_of(left: Points, right: Points) -> Callable[[Tensor], Tensor]:
    """The kernel as a function of its scales. All that does not depend on those is done once."""
    filling, material, snapshot, method = (
        a[:, None] == b for a, b in zip(left[-4:], right[-4:], strict=True)
    )
    width = left.features.shape[1]
    distance = torch.cdist(left.features, right.features) / width**0.5
    products = left.features @ right.features.T / width
    equivalent = torch.exp(-((distance / _EQUIVALENT) ** 2))
    foreign = (p.foreign * _OTHER_METHOD * p.relaxation for p in (left, right))
    fixed = torch.outer(*foreign) * (method & material) * (1 + filling + matern(distance)) / 3

    def covariance(scales: Tensor) -> Tensor:
        s = dict(zip(_PRIOR, scales.square(), strict=True))
        amplitudes = (
            (s["floor"] + s["relaxation"] * p.relaxation**2 + s["ensemble"] * p.variance).sqrt()
            for p in (left, right)
        )
        shared = (
            s["material"]
            + s["linear"] * products
            + s["smooth"] * matern(distance / s["smooth_length"].sqrt())
            + s["rough"] * matern(distance / s["rough_length"].sqrt())
            + filling * (s["filling"] + s["snapshot"] * snapshot)
            + s["noise"] * equivalent
        )
        far = s["madelung"] * left.madelung.outer(right.madelung)
        return material * (torch.outer(*amplitudes) * shared + far) + fixed

    return covariance


# Equivalent orbitals differ by a meV or so, since no calculation fully converges.
PROCESS = Process(_kernel_of, noise=3e-4**2, floor=1e-8)
