"""The α of a crystal's orbitals, predicted from those few that matter most to its bands.

A Gaussian process learns ln R, where R is an orbital's relaxation. Its features are the orbital's
curvature, its DFT level and its uncoupled response, which costs about a quarter of a label.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from koopnet.core.response import alpha_of
from koopnet.engine.record import ModelErrors, Record
from koopnet.numerics.gaussian import most_telling
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import check_number

MANY, USUAL_TOLERANCE = 16, 5.0  # inequivalent orbitals, and meV
DEGREES = 4  # of freedom, in the prior of the kernel's overall scale

_FIRST_LABELS = 3  # of each filling, before the error bars are believed
_EDGE, _SHOWN = 0.3, 14.0  # eV from the gap
_UNSEEN = 0.2  # the weight of the levels that lie deeper than those
_WEAK = 0.5  # eV, below which the relative change of a coupling means little


class Kernel(NamedTuple):
    """The prior of ln R. All fillings share a linear term, and each adds terms of its own.

    Attributes:
        slopes: (f,), the widths of the linear term's weights.
        rates: (f,), the inverse lengths over which the smooth term changes.
        widths: (4,), of a filling's offset, of its share of the ``slopes``, of its smooth term, and
            of the noise.
    """

    slopes: Tensor
    rates: Tensor
    widths: Tensor

    def __call__(self, features: Tensor, fillings: Tensor) -> Tensor:
        """(n, n), from the ``features`` (n, f) and a number (n,) for each orbital's filling."""
        offset, share, smooth, noise = self.widths.square()
        linear, scaled = (features * self.slopes**2) @ features.T, features * self.rates
        distances = (3 * (scaled[:, None] - scaled).square().sum(2) + 1e-14).sqrt()
        own = offset + share * linear + smooth * (1 + distances) * torch.exp(-distances)
        alike = fillings[:, None] == fillings
        return 4 + linear + alike * own + noise * torch.eye(len(features))


# From `python -m experiments.learning.crystal_prior`, with cells of revision 2.
PRIOR = Kernel(
    torch.tensor([0.85, 0.059, 0.026, 0.63, 0.36, 0.36, 0.38, 1.2]).double(),
    torch.tensor([1.3, 1.6, 0.25, 0.48, 0.77, 0.32, 0.46, 6.1]).double(),
    torch.tensor([0.058, 0.28, 0.11, 0.00043]).double(),
)


def check_tolerance(tolerance_meV: float | None) -> None:
    if tolerance_meV is not None:
        check_number("tolerance_meV", tolerance_meV, 0)


def settled_tolerance(tolerance_meV: float | None, record: Record) -> float:
    """In eV. By default it is 0, so that all are labelled, unless the orbitals are many."""
    if tolerance_meV is None:
        many = len(record.representatives.unique()) > MANY and not record.magnetic
        tolerance_meV = USUAL_TOLERANCE * many
    return tolerance_meV / 1000


class Examples(NamedTuple):
    """A record's c inequivalent orbitals.

    Attributes:
        orbitals: (c,), their indices.
        features: (c, f).
        fillings: (c,), a number for each spin and filling.
        targets: (c,), ln R, or NaN without a label.
    """

    orbitals: Tensor
    features: Tensor
    fillings: Tensor
    targets: Tensor

    @classmethod
    def of(cls, record: Record) -> "Examples":
        response, dft, orbitals = record.response, record.dft, record.representatives.unique()
        levels, (charge, spin) = dft[0].diag().double(), response.uncoupled.unbind(1)
        couplings = (dft.double().square().sum((0, 1)) - levels.square()).clamp(min=0).sqrt()
        sizes = response.unscreened.log(), levels / HARTREE, (couplings + _WEAK).log()
        shares = (charge[:, 1:] / charge[:, :1]).log(), (spin[:, 0] / charge[:, 0]).sqrt()
        features = torch.column_stack([*sizes, charge[:, 0].log(), *shares])[orbitals]
        fillings = (2 * record.spin + record.occupied)[orbitals]
        targets = response.relaxation(record.alphas).log()[orbitals]
        return cls(orbitals, features - features.mean(0), fillings, targets)


class Estimate:
    """Of a ``record`` that has the uncoupled response of all its orbitals, and the α of some.

    Attributes:
        record: The same with all its α, and with the errors of those that are predicted.
    """

    def __init__(self, record: Record) -> None:
        self._examples = _, features, fillings, targets = Examples.of(record)
        self._known = known = targets.isfinite()
        prior = PRIOR(features, fillings)
        factor = torch.linalg.cholesky(prior[known][:, known])
        columns = torch.column_stack([targets[known], prior[known]])
        whitened = torch.linalg.solve_triangular(factor, columns, upper=False)
        surprises, explained = whitened[:, 0], whitened[:, 1:]
        # Labels that surprise the kernel widen its error bars, but none narrows them.
        scale = max(1.0, float(DEGREES + surprises @ surprises) / (DEGREES + len(surprises) - 2))
        self._covariance = scale * (prior - explained.T @ explained)

        response, kinds = record.response, record.representatives.unique(return_inverse=True)[1]
        relaxation = (surprises @ explained).exp()[kinds]
        if not known.any():  # only its rough size matters then
            relaxation = response.curvature / 2
        predicted = alpha_of(response.curvature, relaxation, response.image, response.unscreened)
        alphas = record.alphas.where(known[kinds], predicted)
        slopes = relaxation / response.unscreened * ~known[kinds]
        stds = slopes * self._covariance.diag().clamp(min=1e-16).sqrt()[kinds]
        self._doubtful = ((alphas < 2 * stds) | (alphas > 1))[self._examples.orbitals] & ~known

        to_alphas = slopes[:, None] * one_hot(kinds)
        self._levels, *self._edges = (g @ to_alphas for g in _gradients(record, alphas))
        gap = sum(float(self._std(edge).max()) for edge in self._edges)
        errors = ModelErrors(
            stds, gap, math.sqrt(2 / math.pi) * float(self._std(self._levels).mean())
        )
        self.record = replace(record, alphas=alphas, errors=None if known.all() else errors)

    def wanted(self, tolerance: float, count: int) -> list[int]:
        """The next orbitals to label, or none if the errors are within that many eV."""
        if not (errors := self.record.errors):
            return []
        fillings, allowed = self._examples.fillings, ~self._known
        labels = ((fillings[:, None] == fillings) & self._known).sum(1)
        if (needed := allowed & (labels < _FIRST_LABELS)).any():
            allowed = needed
        elif self._doubtful.any():
            allowed = self._doubtful
        elif errors.largest <= tolerance:
            return []
        gradients = torch.cat([rows / len(rows) ** 0.5 for rows in (self._levels, *self._edges)])
        chosen = most_telling(self._covariance, gradients, allowed, count)
        return self._examples.orbitals[chosen].tolist()

    def _std(self, gradients: Tensor) -> Tensor:
        return (gradients @ self._covariance * gradients).sum(1).clamp(min=0).sqrt()


def levels_of(record: Record, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """KI's levels (K, n) in half the zone, block by block, and their slopes (K, n, n) in α."""
    mesh, levels = record.supercell, []
    slopes = alphas.new_zeros(len(mesh.half), len(alphas), len(alphas))
    for part, blocks in zip(record.blocks, record.corrections(), strict=True):
        dft, potential = (
            mesh.to_k(m.double())[mesh.half] for m in (record.dft[:, part, part], blocks)
        )
        hamiltonian = dft + potential * alphas[part]
        energies, vectors = torch.linalg.eigh((hamiltonian + hamiltonian.mH) / 2)
        slopes[:, part, part] = (vectors.mH @ potential * vectors.mT).real
        levels.append(energies)
    return torch.cat(levels, dim=1), slopes


def _gradients(record: Record, alphas: Tensor) -> list[Tensor]:
    """(m, n), the slopes in α of all levels by their weights, and of those at each band edge."""
    (levels, slopes), occupied = levels_of(record, alphas), record.occupied
    top, bottom = levels[:, occupied].max(), levels[:, ~occupied].min()
    weights = torch.where(levels > top - _SHOWN, 1.0, _UNSEEN)
    edges = occupied & (levels > top - _EDGE), ~occupied & (levels < bottom + _EDGE)
    return [(weights[..., None] * slopes).flatten(0, 1), *(slopes[edge] for edge in edges)]
