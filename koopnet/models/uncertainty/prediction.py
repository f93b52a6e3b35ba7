"""One snapshot's α with its uncertainty, carried through the Hamiltonian to the spectrum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.data.dataset import SnapshotInfo
from koopnet.numerics.gaussian import Posterior, plus_diagonal
from koopnet.runtime.errors import KoopnetError

_JITTER = 1e-10
_FLAGGED_SHARE = 0.1  # of unfamiliar orbitals, beyond which the snapshot is flagged


class Value(NamedTuple):
    """An energy and its standard deviation, in eV."""

    value: float
    std: float


@dataclass(frozen=True, eq=False)
class Prediction:
    """One snapshot's α, levels and error bars. Tensors are in the order of its orbitals.

    Attributes:
        data: The snapshot's features, and its ab initio α if it has any.
        alphas: (n,).
        covariance: (n, n), of the errors in α.
        novelty: (n,), above 1 for an orbital outside the training distribution.
        computed: (n,), true where ``alphas`` holds the ab initio value.
        foreign: Whether it is from another code, functional or cutoff than the training data.
    """

    data: OrbitalDataset
    alphas: Tensor
    covariance: Tensor
    novelty: Tensor
    computed: Tensor
    foreign: bool = False

    @property
    def info(self) -> SnapshotInfo:
        return self.data.snapshots[0]

    @property
    def std(self) -> Tensor:
        """The standard deviation of each α, (n,)."""
        return self.covariance.diag().clamp(min=0).sqrt().abs()  # never -0.0

    @property
    def unfamiliar(self) -> Tensor:
        """A mask (n,) that is true for a predicted orbital outside the training distribution."""
        return (self.novelty > 1) & ~self.computed

    @property
    def flagged(self) -> bool:
        """Whether too many orbitals are unfamiliar for the error bars to hold."""
        unfamiliar = ~self.computed if self.foreign else self.unfamiliar
        return bool(unfamiliar.double().mean() > _FLAGGED_SHARE)

    @cached_property
    def eigenvalues(self) -> Tensor:
        """The KI levels, (n,) in eV."""
        if self.info.hamiltonian is None:
            raise KoopnetError(f"{self.info.name} has no Hamiltonian, so it has no eigenvalues")
        return self.info.hamiltonian.eigenvalues(self.alphas)

    @cached_property
    def sensitivity(self) -> Tensor:
        """∂ε/∂α, (n, n) in eV. Without a Hamiltonian it is the identity."""
        if self.info.hamiltonian is None:
            return torch.eye(len(self.alphas), dtype=self.alphas.dtype)
        return self.info.hamiltonian.jacobian(self.alphas.detach())

    @property
    def eigenvalue_std(self) -> Tensor:
        """The levels' standard deviations (n,) in eV, to first order in the errors of α."""
        return ((self.sensitivity @ self.covariance) * self.sensitivity).sum(1).clamp(min=0).sqrt()

    @property
    def expected_error_meV(self) -> float:
        """The mean absolute error to expect in the eigenvalues."""
        return 1000 * math.sqrt(2 / math.pi) * float(self.eigenvalue_std.mean())

    def edges(self, spin: int | None = None, *, at_gamma: bool = False) -> dict[str, Value]:
        """The ``vbm``, ``cbm`` and ``gap``, as far as the snapshot has the states for them.

        They are those of both spins together, unless a ``spin`` of 0 or 1 is given. A cell of the
        engine has them over its whole zone, unless they are asked for ``at_gamma``.
        """
        if self.info.hamiltonian is None:
            return {}
        others, alphas = [] if at_gamma else self.info.hamiltonian.off_gamma, self.alphas.detach()
        levels = torch.cat([self.eigenvalues.detach(), *(h.eigenvalues(alphas) for h in others)])
        slopes, result = torch.cat([self.sensitivity, *(h.jacobian(alphas) for h in others)]), {}
        for name, weights in self._edge_weights(levels, spin).items():
            std = (weights @ slopes @ self.covariance @ (weights @ slopes)).clamp(min=0).sqrt()
            result[name] = Value(float(weights @ levels), float(std))
        return result

    @property
    def dft_gap(self) -> float | None:
        """The base functional's gap in eV."""
        return self.dft_gap_of(None)

    def dft_gap_of(self, spin: int | None) -> float | None:
        """The base functional's gap in eV within one ``spin``, or that of both together."""
        if (hamiltonian := self.info.hamiltonian) is None:
            return None
        zeros = torch.zeros_like(self.alphas)
        levels = torch.cat([h.eigenvalues(zeros) for h in (hamiltonian, *hamiltonian.off_gamma)])
        weights = self._edge_weights(levels, spin).get("gap")
        return None if weights is None else float(weights @ levels)

    def _edge_weights(self, levels: Tensor, spin: int | None) -> dict[str, Tensor]:
        """The :func:`edge_weights` of one spin or of both, in the ``levels`` of some k-points."""
        points = len(levels) // len(self.alphas)
        own = (self.data.spin >= 0 if spin is None else self.data.spin == spin).repeat(points)
        found = edge_weights(levels[own], self.data.occupied.repeat(points)[own])
        return {name: torch.zeros_like(levels).masked_scatter(own, w) for name, w in found.items()}

    def with_labels(self) -> "Prediction":
        """Take the ab initio α where there is one, and update the others for what that reveals."""
        exact = self.data.exact_alphas()
        known = exact.isfinite() & ~self.computed
        if not known.any():
            return self
        own, cross = self.covariance[known][:, known], self.covariance[known]
        # Equivalent orbitals share their whole error, which leaves the matrix singular.
        posterior = Posterior.of(
            plus_diagonal(own, _JITTER * own.diag().max() + 1e-30), (exact - self.alphas)[known]
        )
        alphas = self.alphas + posterior.mean(cross)
        covariance = posterior.covariance(self.covariance, cross) * ~(known[:, None] | known)
        alphas = torch.where(known, exact, alphas)
        return replace(self, alphas=alphas, covariance=covariance, computed=self.computed | known)


def edge_weights(eigenvalues: Tensor, occupied: Tensor) -> dict[str, Tensor]:
    """Vectors whose products with the eigenvalues are the VBM, CBM and gap, over both spins."""
    levels, weights = torch.arange(len(eigenvalues)), {}
    if occupied.any():
        weights["vbm"] = (
            levels == eigenvalues.masked_fill(~occupied, -torch.inf).argmax()
        ).double()
    if not occupied.all():
        weights["cbm"] = (levels == eigenvalues.masked_fill(occupied, torch.inf).argmin()).double()
    if len(weights) == 2:
        weights["gap"] = weights["cbm"] - weights["vbm"]
    return weights
