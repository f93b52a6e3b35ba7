"""Exchange and correlation: the LDA, PBE and PBEsol, with their derivatives from autograd.

A density is (s, d, points) in atomic units. s is 2 for two spins, or 1 for a closed shell's total.
d is 1, or 4 if the gradient follows the density.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.runtime.devices import batch_size

# A, α₁, β₁ to β₄ of Phys. Rev. B 45, 13244 (1992): unpolarized, polarized, and the spin stiffness.
_PERDEW_WANG = (
    (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671),
)
_PBES_A = 0.0310907, 0.01554535, 0.0168869  # with one more digit
_PBES_CURVATURE = 4 / (9 * (2 ** (1 / 3) - 1))
# γ, β₁, β₂ and A to D of Phys. Rev. B 23, 5048 (1981): unpolarized and polarized.
_PERDEW_ZUNGER = (
    (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116),
    (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048),
)
# μ and β of Phys. Rev. Lett. 77, 3865 (1996) and 100, 136406 (2008).
_GGA = {"pbe": (0.2195149727645171, 0.06672455060314922), "pbesol": (10 / 81, 0.046)}
_KAPPA, _GAMMA = 0.804, (1 - math.log(2)) / math.pi**2
_SLATER = -0.75 * (6 / math.pi) ** (1 / 3)  # times one spin's ρ^(4/3)

_EMPTY, _EMPTY_FOR_GGA = 1e-14, 1e-12  # bohr⁻³
_KERNEL_THRESHOLD = 1e-4  # bohr⁻³; the LDA's kernel diverges as the density vanishes
_CPU_POINTS = 2**14  # at a time, so that the intermediates stay in cache


@dataclass(frozen=True)
class Functional:
    """A semilocal functional. Its results carry the gradients of a density that requires them.

    Attributes:
        name: ``slater,pw``, ``slater,pz``, ``pbe`` or ``pbesol``, as PySCF has them.
        local: Without it, only what a GGA adds to the LDA.
    """

    name: str = "slater,pw"
    local: bool = True

    @property
    def is_gga(self) -> bool:
        return self.name in _GGA

    def energy(self, density: Tensor) -> Tensor:
        """The energy per volume, (points,)."""
        return self._in_chunks(lambda own: [self._energy(own)], density)[0]

    def potentials(self, density: Tensor) -> Sequence[Tensor]:
        """The energy, and its derivatives (s, d, points)."""
        return self._in_chunks(lambda own: self._derivatives(own, second=False), density)

    def kernels(self, density: Tensor) -> Sequence[Tensor]:
        """The energy, its derivatives, and its second derivatives (s, d, s, d, points)."""
        return self._in_chunks(lambda own: self._derivatives(own, second=True), density)

    def _in_chunks(
        self, compute: Callable[[Tensor], Sequence[Tensor]], density: Tensor
    ) -> Sequence[Tensor]:
        size, least = 8 * density.element_size(), _EMPTY_FOR_GGA if self.is_gga else _EMPTY
        parts = []
        for own in density.split(batch_size(size, density.device, size * _CPU_POINTS), dim=-1):
            floored = own[:, :1].clamp(min=least)
            parts.append(compute(torch.cat([floored, own[:, 1:]], 1) if self.is_gga else floored))
        return [torch.cat(column, dim=-1) for column in zip(*parts, strict=True)]

    def _derivatives(self, density: Tensor, second: bool) -> list[Tensor]:
        followed = density.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            density = (density.clone() if density.is_inference() else density).requires_grad_()
            found = [energy := self._energy(density)]
            found += torch.autograd.grad(energy.sum(), density, create_graph=followed or second)
            if second:
                rows = [
                    torch.autograd.grad(v.sum(), density, retain_graph=True, create_graph=followed)
                    for v in found[1].flatten(0, 1)
                ]
                found.append(torch.stack([row for (row,) in rows]).unflatten(0, density.shape[:2]))
        return found if followed else [value.detach() for value in found]

    def _energy(self, density: Tensor) -> Tensor:
        count, values = 2 // len(density), density[:, 0]  # the spins that each entry stands for
        total, spins = values.sum(0), values / count if count > 1 else values
        roots = _cube_root(spins)
        root = 2 ** (1 / 3) * roots[0] if count > 1 else _cube_root(total)
        powers = roots * spins
        uniform = self._correlation(spins, count * powers.sum(0), total, root)
        energy = count * _SLATER * powers.sum(0) + total * uniform if self.local else 0 * total
        if not self.is_gga:
            return energy

        (mu, beta), slopes = _GGA[self.name], density[:, 1:]
        s2 = slopes.square().sum(1) / (4 * count**2 * (6 * math.pi**2) ** (2 / 3) * powers.square())
        exchange = count * _SLATER * _KAPPA * mu * (powers * s2 / (_KAPPA + mu * s2)).sum(0)
        phi = 1.0 if count > 1 else roots.square().sum(0) / (2 ** (1 / 3) * root.square())
        t2 = slopes.sum(0).square().sum(0) / ((phi * total).square() * root)
        t2, scale = t2 * (math.pi / (16 * (3 * math.pi**2) ** (1 / 3))), _GAMMA * phi**3
        at2 = beta / _GAMMA / torch.expm1(-uniform / scale) * t2
        gradient = scale * torch.log1p(beta / _GAMMA * t2 * (1 + at2) / (1 + at2 + at2.square()))
        return energy + exchange + total * gradient

    def _correlation(self, spins: Tensor, powers: Tensor, total: Tensor, root: Tensor) -> Tensor:
        """The uniform gas's energy per electron. ``powers`` sums each spin's ρ^(4/3)."""
        rs = (3 / (4 * math.pi)) ** (1 / 3) / root
        half, zunger = rs.sqrt(), self.name == "slater,pz"

        def fit(index: int) -> Tensor:
            if zunger:
                gamma, b1, b2, a, b, c, d = _PERDEW_ZUNGER[index]
                dense = (a + c * rs) * rs.log() + b + d * rs
                return dense.where(rs < 1, gamma / (1 + b1 * half + b2 * rs))
            a, a1, b1, b2, b3, b4 = _PERDEW_WANG[index]
            a = _PBES_A[index] if self.is_gga else a
            series = half * (b1 + half * (b2 + half * (b3 + half * b4)))
            return -2 * a * (1 + a1 * rs) * torch.log1p(1 / (2 * a * series))

        unpolarized = fit(0)
        if len(spins) == 1:
            return unpolarized
        change = fit(1) - unpolarized
        if not zunger:
            zeta4 = ((spins[0] - spins[1]) / total).square().square()
            change = zeta4 * change - (1 - zeta4) * fit(2) / (
                _PBES_CURVATURE if self.is_gga else 1.709921
            )
        return (
            unpolarized + (2 ** (4 / 3) * powers / (root * total) - 2) / (2 ** (4 / 3) - 2) * change
        )


LDA = Functional()


def lda_kernels(up: Tensor, down: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """f↑↑, f↑↓ and f↓↓, each (points,). They are zero where a spin is too dilute."""
    spins = torch.stack([up, down])
    second, dense = LDA.kernels(spins[:, None])[2][:, 0, :, 0], 2 * spins > _KERNEL_THRESHOLD
    return second[0, 0] * dense[0], second[0, 1] * dense.all(0), second[1, 1] * dense[1]


def long_range_exchange(density: Tensor, omega: float) -> Tensor:
    """The LDA's exchange potential for the interaction erf(ωr)/r, from one spin's density."""
    x = (
        _cube_root(6 * math.pi**2 * density.clamp(min=_EMPTY)) / omega
    )  # the Fermi wavenumber over ω
    return -omega * (x.erf() / math.sqrt(math.pi) + torch.expm1(-x.square()) / (math.pi * x))


def _cube_root(values: Tensor) -> Tensor:
    return (values.log() / 3).exp()  # a fractional power takes several times as long
