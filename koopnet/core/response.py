"""What the engine knows of a snapshot's screening, and the formula for α."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from koopnet.runtime.errors import KoopnetError

# Added to the transition energies, in hartree, to resolve the uncoupled response by energy.
RESPONSE_SHIFTS = (0.0, 0.25, 1.0, 4.0)


def alpha_of(
    frozen: Tensor, relaxation: Tensor | float, image: Tensor | float, unscreened: Tensor
) -> Tensor:
    """α = (U − R + M/ε∞) / (U + M), in any one unit.

    Another code may have its own ``unscreened`` curvature in place of U + M.
    """
    return (frozen - relaxation + image) / unscreened


@dataclass(frozen=True, eq=False)
class Response:
    """The curvatures, the uncoupled response and the image correction of n orbitals, in hartree.

    Attributes:
        curvature: (n,), the unscreened curvature U in the periodic cell.
        uncoupled: (n, 2, k), the uncoupled response of the charge and the spin channel, with each
            of the k ``RESPONSE_SHIFTS``.
        madelung: M, which is zero for a molecule.
        eps_inf: The optical dielectric constant, as given or as computed.
        dielectric: (3, 3), the tensor of which ``eps_inf`` is the mean, if it was computed.
        screened_madelung: M in that medium, if it differs from M/ε∞.
        low_rank: A cheap approximation to ``uncoupled``, if that was computed in its place.
    """

    deferred: ClassVar[bool] = False

    curvature: Tensor
    uncoupled: Tensor
    madelung: float
    eps_inf: float
    dielectric: Tensor | None = None
    screened_madelung: float | None = None
    low_rank: Tensor | None = None

    @property
    def available(self) -> Tensor | None:
        """The uncoupled response or its approximation, if either is there with no more work."""
        return self.low_rank if self.deferred or self.low_rank is not None else self.uncoupled

    @property
    def image(self) -> float:
        """What the image correction adds to the screened curvature."""
        if self.screened_madelung is None:
            return self.madelung / self.eps_inf
        return self.screened_madelung

    @property
    def unscreened(self) -> Tensor:
        """The curvature U + M, (n,), of an orbital that has no images."""
        return self.curvature + self.madelung

    def relaxation(self, alphas: Tensor) -> Tensor:
        """The R that gives these α, (n,)."""
        return self.curvature + self.image - alphas * self.unscreened

    def unrelaxed_alphas(self) -> Tensor:
        """What α would be if nothing in the cell relaxed: 1, but for the image correction."""
        return alpha_of(self.curvature, 0.0, self.image, self.unscreened)

    def completed(
        self, uncoupled: Tensor | Callable[[], Tensor], low_rank: Tensor | None = None
    ) -> "Response":
        """A copy with this uncoupled response, or with this way to compute it."""
        low_rank = self.low_rank if low_rank is None else low_rank
        return Response.of(self.curvature, uncoupled, *self._of_the_images, low_rank)

    def of_orbitals(self, chosen: Tensor | slice) -> "Response":
        """The response of some orbitals, which is as deferred as this one."""

        def uncoupled() -> Tensor:
            return self.uncoupled[chosen]

        own = self.curvature[chosen], uncoupled if self.deferred else uncoupled()
        low_rank = None if self.low_rank is None else self.low_rank[chosen]
        return Response.of(*own, *self._of_the_images, low_rank)

    @property
    def _of_the_images(self) -> tuple[float, float, Tensor | None, float | None]:
        return self.madelung, self.eps_inf, self.dielectric, self.screened_madelung

    @staticmethod
    def of(curvature: Tensor, uncoupled: Tensor | Callable[[], Tensor], *rest: Any) -> "Response":
        if callable(uncoupled):
            return DeferredResponse(curvature, uncoupled, *rest)
        return Response(curvature, uncoupled, *rest)


class DeferredResponse(Response):
    """A response whose costly ``uncoupled`` part is computed when it is first read."""

    deferred = True

    def __init__(self, curvature: Tensor, compute: Callable[[], Tensor], *rest: Any) -> None:
        super().__init__(curvature, curvature, *rest)
        del vars(self)["uncoupled"]
        self._compute = compute

    def __repr__(self) -> str:
        return f"DeferredResponse({len(self.curvature)} orbitals, eps_inf={self.eps_inf:g})"

    @cached_property
    def uncoupled(self) -> Tensor:
        return self._compute()


def out_of_reach() -> Tensor:
    """Stands in for the way to compute a deferred response, where there is none."""
    raise KoopnetError("a predicted snapshot gets its uncoupled response only within its run")
