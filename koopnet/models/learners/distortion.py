"""α in a distorted crystal, from its change against the perfect one: the default of ``thermal``."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite, CrystalDistortion, FrozenShifts
from koopnet.models.base import Learner, labelled, shuffled
from koopnet.models.learners.process import Process, hashed, rows_of
from koopnet.models.learners.relaxation import identities, log_relaxation, traits, unscreened
from koopnet.numerics.gaussian import misfit

# The prior width of the weight of ln U, its square, the level, the two couplings, ln ε∞, the
# logarithm of the volume, and the mean square displacement.
_WIDTHS = 2.0, 10.0, 1.0, 0.5, 0.5, 0.3, 1.0, 5.0
_OWN = 0.5  # of those widths, for what a kind of orbital adds to the weights that all share
# The noise is in proportion to the atoms' displacements. These are the factors that are tried,
# with the centre and the width of their logarithm's prior.
_NOISES, _USUAL, _UNSURE = torch.logspace(-2, 0, 25).tolist(), 0.1, 0.7
_COMMON = 0.3  # of the noise, which the orbitals of one kind share within a snapshot
_FLOOR = 2e-4  # the noise of a label itself
_DISORDER = 0.1  # stands in for the displacements where there is no perfect crystal
_WIDENING = 1.3  # of the error bars, since so few labels leave the noise uncertain
_MAX_LABELS, _MAX_TUNING = 4000, 400


class _Points(NamedTuple):
    features: Tensor  # (n, 8), each of whose weights has a prior width of 1
    amplitude: Tensor  # (n,), the atoms' root mean square displacement over their spacing
    kind: Tensor  # (n,), equal for orbitals that are equivalent in the perfect crystal
    snapshot: Tensor  # (n,), a hash of the geometry
    identity: Tensor  # (n,), a number for each orbital


class DistortionRegression(Learner):
    """Bayesian regression for ln(R/R₀): an orbital's relaxation over that in the perfect crystal.

    The prior is that nothing changes. The features are the changes of what the Hamiltonian has
    anyway, so a prediction costs nothing. In data that is not from ``thermal``, the mean of each
    filling's labelled orbitals stands in for the perfect crystal.
    """

    has_prior = knows_common_errors = True

    def descriptor(self) -> Composite:
        return Composite([FrozenShifts(), CrystalDistortion()])

    def needs_labels(self, data: OrbitalDataset) -> bool:
        return not _distortion(data, "original").all()

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        in_crystal = _distortion(data, "original").all()
        self.state = {"in_crystal": in_crystal}
        at_rest = (self._amplitudes(data) < 1e-9) | ~in_crystal
        rows = torch.column_stack([log_relaxation(data), traits(data)])
        originals = self._originals(data)
        every = torch.arange(int(originals.max()) + 2, device=rows.device)  # with both fillings
        members = ((originals == every[:, None]) & at_rest).to(rows)
        counts = members.sum(1, keepdim=True)
        self.state["at_rest"] = (members @ rows / counts).where(counts > 0, rows.mean(0))

        chosen = shuffled((~at_rest | ~in_crystal).nonzero()[:, 0], _MAX_LABELS)
        points = rows_of(self._points(data), chosen)
        targets = (rows[:, 0] - self._at_rest(data)[:, 0])[chosen]
        few = rows_of(points, slice(_MAX_TUNING))
        kernel = _PROCESS.kernel(few, few)

        def scales(noise: float) -> Tensor:
            return torch.stack([targets.new_tensor(noise), (~in_crystal).to(targets)])

        def loss(noise: float) -> Tensor:
            squares, half_logdet = misfit(kernel(scales(noise)), targets[:_MAX_TUNING])
            return (squares + (math.log(noise / _USUAL) / _UNSURE) ** 2) / 2 + half_logdet

        best = _NOISES[torch.stack(list(map(loss, _NOISES))).nan_to_num(math.inf).argmin()]
        self.state |= _PROCESS.conditioned(points, targets, scales(best))
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return data.unrelaxed - self._shares(data)

    def covariance(self, data: OrbitalDataset) -> Tensor:
        shares = _WIDENING * self._shares(data)
        return _PROCESS.covariance(self.state, self._points(data)) * shares.outer(shares)

    def novelty(self, data: OrbitalDataset) -> Tensor | None:
        """No orbital is new beside its perfect crystal."""
        return torch.zeros_like(data.unrelaxed) if self.state["in_crystal"] else None

    def _shares(self, data: OrbitalDataset) -> Tensor:
        """The relaxation over the unscreened shift, (n,)."""
        change = _PROCESS.mean(self.state, self._points(data))
        return (self._at_rest(data)[:, 0] + change).exp() / unscreened(data)

    def _at_rest(self, data: OrbitalDataset) -> Tensor:
        """Each orbital's ln R₀ and then its traits in the perfect crystal, (n, 5)."""
        return self.state["at_rest"][self._originals(data)]

    def _originals(self, data: OrbitalDataset) -> Tensor:
        return self._in_crystal(_distortion(data, "original").long(), data.occupied.long())

    def _amplitudes(self, data: OrbitalDataset) -> Tensor:
        squares = _distortion(data, "displacement") + _distortion(data, "log_volume") ** 2 / 9
        return self._in_crystal(squares.detach().sqrt(), _DISORDER)

    def _in_crystal(self, values: Tensor, otherwise: Tensor | float) -> Tensor:
        return values.where(self.state["in_crystal"], otherwise)

    def _points(self, data: OrbitalDataset) -> _Points:
        curvature, *others = (traits(data) - self._at_rest(data)[:, 1:]).T
        names = "log_eps", "log_volume", "displacement"
        whole = (self._in_crystal(_distortion(data, name), 0.0) for name in names)
        features = torch.stack([curvature, curvature.square(), *others, *whole], dim=1)
        return _Points(
            features * features.new_tensor(_WIDTHS),
            self._amplitudes(data),
            self._in_crystal(_distortion(data, "kind").long(), data.occupied.long()),
            hashed(data, (info.placement for info in data.snapshots)),
            identities(data),
        )


def _distortion(data: OrbitalDataset, name: str) -> Tensor:
    return data.column("distortion", name)


def _kernel_of(left: _Points, right: _Points) -> Callable[[Tensor], Tensor]:
    kind, snapshot, same = (a[:, None] == b for a, b in zip(left[2:], right[2:], strict=True))
    linear = (1 + _OWN**2 * kind.to(left.features)) * (left.features @ right.features.T)
    amplitudes = left.amplitude.outer(right.amplitude)
    noisy = amplitudes * same + _COMMON**2 * amplitudes * (kind & snapshot)
    fixed = linear + _FLOOR**2 * same.to(linear)
    return lambda scales: fixed + scales[0] ** 2 * noisy + scales[1] * kind


_PROCESS = Process(_kernel_of, noise=1e-12, floor=1e-14)
