"""The α of a snapshot's orbitals, learned as their change from the perfect crystal's.

What is learned is ln(R/R₀), where R is an orbital's relaxation and R₀ that of the same function in
the perfect supercell. The prior is that nothing changes. The features are what the Hamiltonian has
anyway, so that a prediction costs nothing.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from koopnet.core.material import spacing_of
from koopnet.core.response import alpha_of
from koopnet.core.snapshot import geometry_id
from koopnet.engine.record import Record
from koopnet.numerics.gaussian import most_telling
from koopnet.numerics.units import HARTREE
from koopnet.thermal.reference import Reference
from koopnet.thermal.unfolding import corrections_of

# The prior width of each feature's weight, in the order of `Prior.rows`.
_WIDTHS = torch.tensor([2.0, 10.0, 1.0, 0.5, 0.5, 0.3, 1.0, 5.0], dtype=torch.float64)
_OWN = 0.5  # of those widths, for what a kind of orbital adds to the weights that all share
# The noise is in proportion to the atoms' displacements. These are the factors that are tried,
# with the centre and the width of their logarithm's prior.
_NOISES, _USUAL, _UNSURE = torch.logspace(-2, 0, 25).tolist(), 0.1, 0.7
_COMMON = 0.3  # of the noise, which the orbitals of one kind share within a snapshot
_FLOOR = 2e-4  # the noise of a label itself
_WEAK = 0.5  # eV, below which the relative change of a coupling means little


class Rows(NamedTuple):
    """Orbitals, as the model sees them.

    Attributes:
        features: (n, f), each of whose weights has a prior width of 1.
        snapshots: (n,), a number that tells their snapshot from others.
        kinds: (n,), alike for those that are equivalent in the perfect crystal.
        amplitudes: (n,), the atoms' root mean square displacement over their spacing.
        targets: (n,), and NaN without a label.
    """

    features: Tensor
    snapshots: Tensor
    kinds: Tensor
    amplitudes: Tensor
    targets: Tensor


class Estimate(NamedTuple):
    """A snapshot's α (n,), their rows, and the slope (n,) of each predicted α in its target."""

    alphas: Tensor
    rows: Rows
    slopes: Tensor


class Prior:
    """The ``perfect`` supercell, in which the orbitals of the first cell are labelled."""

    def __init__(self, reference: Reference, perfect: Record) -> None:
        self.reference, self.perfect = reference, perfect
        originals = reference.originals[reference.kinds]
        self.relaxation, self._traits = _relaxation(perfect)[originals], _traits(perfect)[originals]
        kinds = reference.bands.record.representatives.unique(return_inverse=True)[1]
        self._kinds = kinds[reference.kinds]

    def rows(self, record: Record) -> Rows:
        atoms, ideal = record.system.atoms, self.reference.atoms
        moves = self.reference.displacements(atoms) @ torch.tensor(atoms.cell.array)
        square = float(moves.square().sum(1).mean()) / spacing_of(ideal) ** 2
        volume = math.log(atoms.get_volume() / ideal.get_volume())
        medium = math.log(record.response.eps_inf / self.perfect.response.eps_inf)
        curvature, *others = (_traits(record) - self._traits).T
        shared = (torch.full_like(curvature, value) for value in (medium, volume, square))
        features = _WIDTHS * torch.stack([curvature, curvature.square(), *others, *shared], dim=1)
        own = _OWN * one_hot(self._kinds)[..., None] * features[:, None]
        return Rows(
            torch.cat([features, own.flatten(1)], dim=1),
            torch.full_like(self._kinds, int(geometry_id(atoms)[:15], 16)),
            self._kinds,
            torch.full_like(curvature, math.sqrt(square + volume**2 / 9)),
            (_relaxation(record) / self.relaxation).log(),
        )


class AlphaModel:
    """A Gaussian process with a linear kernel, which has seen the labels of these ``records``."""

    def __init__(self, prior: Prior, records: Iterable[Record]) -> None:
        self.prior, self.records = prior, list(records)
        each = [prior.rows(record) for record in [prior.perfect, *self.records]]
        rows = Rows(*map(torch.cat, zip(*each, strict=True)))
        labelled = rows.targets.isfinite() & (rows.snapshots != rows.snapshots[0])
        self.seen = Rows(*(part[labelled] for part in rows))
        self.noise = max(_NOISES, key=self._evidence)
        self._factor = torch.linalg.cholesky(_own_kernel(self.seen, self.noise))

    def estimate(self, record: Record) -> Estimate:
        """Labels are kept as they are."""
        rows, response = self.prior.rows(record), record.response
        weights = torch.cholesky_solve(self.seen.targets[:, None], self._factor)[:, 0]
        relaxation = self.prior.relaxation * (_kernel(rows, self.seen, self.noise) @ weights).exp()
        predicted = alpha_of(response.curvature, relaxation, response.image, response.unscreened)
        unknown = record.alphas.isnan()
        slopes = -relaxation / response.unscreened * unknown
        return Estimate(predicted.where(unknown, record.alphas), rows, slopes)

    def std(self, estimates: Sequence[Estimate], gradients: Sequence[Tensor]) -> float:
        """That of a sum over some snapshots, whose ``gradients`` (n,) in their α are given."""
        terms = []
        for (_, rows, slopes), gradient in zip(estimates, gradients, strict=True):
            along = gradient * slopes
            linear = along @ rows.features
            noise = along @ _own_kernel(rows, self.noise) @ along - linear @ linear
            terms.append((linear, self._explained(rows) @ along, noise))
        linear, explained, noise = (torch.stack(one).sum(0) for one in zip(*terms, strict=True))
        return float((linear @ linear + noise - explained @ explained).clamp(min=0).sqrt())

    def most_telling(self, estimate: Estimate, gradient: Tensor, count: int) -> list[int]:
        """The orbitals whose labels would most narrow a quantity with that ``gradient`` in α."""
        explained, gradients = self._explained(estimate.rows), (gradient * estimate.slopes)[None]
        covariance = _own_kernel(estimate.rows, self.noise) - explained.T @ explained
        return most_telling(covariance, gradients, estimate.slopes != 0, count)

    def _explained(self, rows: Rows) -> Tensor:
        covariances = _kernel(self.seen, rows, self.noise)
        return torch.linalg.solve_triangular(self._factor, covariances, upper=False)

    def _evidence(self, noise: float) -> float:
        factor = torch.linalg.cholesky(_own_kernel(self.seen, noise))
        residuals = torch.linalg.solve_triangular(factor, self.seen.targets[:, None], upper=False)
        surprise = residuals.square().sum() + (math.log(noise / _USUAL) / _UNSURE) ** 2
        return float(-surprise / 2 - factor.diag().log().sum())


def _kernel(left: Rows, right: Rows, noise: float) -> Tensor:
    together = (left.snapshots[:, None] == right.snapshots) & (left.kinds[:, None] == right.kinds)
    common = (_COMMON * noise) ** 2 * left.amplitudes.outer(right.amplitudes)
    return left.features @ right.features.T + together * common


def _own_kernel(rows: Rows, noise: float) -> Tensor:
    return _kernel(rows, rows, noise) + ((noise * rows.amplitudes) ** 2 + _FLOOR**2).diag()


def _relaxation(record: Record) -> Tensor:
    return record.response.relaxation(record.alphas)


def _traits(record: Record) -> Tensor:
    """(n, 4): each orbital's curvature, DFT level, and couplings in DFT and in KI."""
    dft, n = torch.block_diag(*record.hamiltonian.dft).double(), record.n_occupied
    levels = dft.diag() - dft.diag()[:n].mean()  # since the zero of energy moves with the volume
    both = torch.stack([dft, corrections_of(record)])
    couplings = (both - torch.diag_embed(both.diagonal(dim1=1, dim2=2))).norm(dim=2) + _WEAK
    return torch.stack([record.response.unscreened.log(), levels / HARTREE, *couplings.log()], 1)
