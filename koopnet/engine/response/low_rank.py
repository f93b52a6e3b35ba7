"""The uncoupled response to all orbitals of a closed shell at Γ, for the price of a few.

Within one localized orbital, the potentials of all others are nearly combinations of a few: those
of its neighbours, and some that stand for a field and its gradients. Only those few are multiplied
with it and projected on the virtuals. So the projections grow as the orbitals, not as their square.
"""

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from koopnet.engine.response.susceptibility import Susceptibility
from koopnet.engine.scf.ground_state import GroundState
from koopnet.numerics.products import gram, matmul
from koopnet.runtime.cores import in_parallel

_SAMPLES = 4096  # points of an orbital, on which the potentials are compared
_NEGLIGIBLE = 3e-5  # hartree², the variance that any potential may lose there
_BATCH = 16


def low_rank_response(
    ground: GroundState, orbitals: Tensor, rotation: Tensor, potentials: Tensor
) -> Tensor:
    """An approximation (m, shifts) to :meth:`Susceptibility.uncoupled` of the ``potentials``.

    Args:
        ground: It has the virtuals.
        orbitals: (n, points), the occupied ones, localized.
        rotation: (n, n), whose columns are those in terms of the canonical ones.
        potentials: (m, points), in any precision.
    """
    n, states, rotation = ground.n_occupied, ground.gamma, rotation.float()
    levels = states.energies[:n].float()
    chi = _responding(ground, levels)

    def factors(j: int) -> tuple[Tensor, Tensor, Tensor]:
        """⟨j|v|a⟩ is about the product of the first two. The third is the response that is lost."""
        chosen, shares, lost = _skeleton(_covariance(potentials, orbitals[j]))
        elements = states.overlaps(potentials[chosen].float().mul_(orbitals[j]))[:, n:]
        # Each row now has a variance of 1, and the last ones are like those that were left out.
        elements = torch.linalg.solve_triangular(shares[chosen], elements, upper=False)
        own = _responding(ground, rotation[:, j].square() @ levels)
        return (
            shares,
            elements,
            lost[:, None] * own.uncoupled(elements[None, len(chosen) // 2 :]).mean(0),
        )

    shares, elements, lost = zip(*in_parallel(factors, range(n)), strict=True)

    def response(batch: Tensor) -> Tensor:
        localized = torch.stack([s[batch] @ e for s, e in zip(shares, elements, strict=True)])
        return chi.uncoupled(matmul(rotation, localized.flatten(1)).view_as(localized))

    kept = in_parallel(response, torch.arange(len(potentials)).split(_BATCH))
    return (torch.cat(kept) + torch.stack(lost).sum(0)).double()


def _responding(ground: GroundState, occupied: Tensor) -> Susceptibility:
    """The sums of χ₀, for electrons at these levels."""
    chi, virtual = Susceptibility(), ground.gamma.energies[ground.n_occupied :].float()
    chi.occupation, chi.gaps = ground.system.occupation, virtual - occupied.view(-1, 1, 1)
    return chi


def _covariance(potentials: Tensor, orbital: Tensor) -> Tensor:
    """The potentials' covariance (m, m) within an orbital.

    The points are drawn by |φ| and not by φ², to reach its tails.
    """
    sums = orbital.double().abs().cumsum(0)
    points = torch.searchsorted(sums, sums[-1] * (torch.arange(_SAMPLES) + 0.5) / _SAMPLES)
    values, weights = potentials[:, points].float(), orbital[points].abs()
    weights /= weights.sum()
    return gram(values.sub_((values @ weights)[:, None]).mul_(weights.sqrt())).double()


def _skeleton(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A covariance's r pivots, its Cholesky factor (m, r), and the variance (m,) that is left."""
    factor, order, rank, _ = dpstrf(covariance.numpy(), _NEGLIGIBLE, lower=True)
    order = torch.from_numpy(order).long() - 1
    factor = torch.from_numpy(factor[:, :rank]).tril()[order.argsort()]
    return order[:rank], factor.float(), (covariance.diag() - factor.square().sum(1)).float()
