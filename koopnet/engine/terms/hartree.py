"""The Hartree potential, with periodic or open boundaries."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from koopnet.engine.system.system import System
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.minimum_image import near_part

_SPLIT = 0.14  # β times the grid step, where erf(βr)/r is the far part of 1/r
_REACH = 3.8  # the βr, and the G/2β, at which the near and the far part have died out


class Coulomb:
    """Maps densities (..., points) to potentials. A periodic one leaves out G = 0.

    With open boundaries, the near part of 1/r needs only a margin around the box. The far part
    needs the box doubled, but only the few waves that a smooth function has. Any other
    periodic ``kernel`` can be given as its spectrum.
    """

    def __init__(
        self,
        system: System,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        kernel: Tensor | None = None,
    ) -> None:
        self.shape = self.padded = system.shape
        self.far: list[Tensor] = []
        if kernel is None and system.periodic:
            kernel = FourierGrid(system.cell, system.shape).coulomb.real
        if kernel is None:
            steps = (system.cell.diag() / torch.tensor(system.shape)).tolist()
            beta = _SPLIT / max(steps)
            self.padded = tuple(
                next_fast_len(n + math.ceil(_REACH / beta / step), real=True)
                for n, step in zip(self.shape, steps, strict=True)
            )
            box = (torch.tensor(self.padded) * system.cell.diag() / torch.tensor(self.shape)).diag()
            kernel = near_part(box, self.padded, beta)
            self.far = [part.to(dtype).to(device) for part in _far_part(self.shape, steps, beta)]
        self.kernel = kernel.to(dtype).to(device)

    def __call__(self, densities: Tensor) -> Tensor:
        n1, n2, n3 = self.shape
        potentials = torch.empty_like(densities)
        for density, out in zip(
            densities.view(-1, n1, n2, n3), potentials.view(-1, n1, n2, n3), strict=True
        ):
            spectrum = torch.fft.rfftn(density, self.padded) * self.kernel
            out.copy_(torch.fft.irfftn(spectrum, self.padded)[:n1, :n2, :n3])
            if self.far:
                kernel, x, y, z = self.far
                out += _along_axes(_along_axes(density, x, y, z) * kernel, x.T, y.T, z.T)
        return potentials


def _far_part(shape: tuple[int, ...], steps: list[float], beta: float) -> list[Tensor]:
    """erf(βr)/r as a kernel (m1, m2, m3) between waves (m, n) along each axis.

    Beyond the box it is taken smoothly to zero, so that a short series of cosines holds it.
    """
    waves, transforms, distances = [], [], []
    for n, step in zip(shape, steps, strict=True):
        margin = math.ceil(2 * _REACH / beta / step)
        half = n + margin
        count = min(half, math.ceil(2 * _REACH * beta * step * half / math.pi))
        index = torch.arange(half, dtype=torch.float64)
        angles = torch.arange(count, dtype=torch.float64)[:, None] * index * (math.pi / half)
        fade = torch.erfc(beta * step * (index - n - margin / 2)) / 2
        weights = torch.outer(2 - (angles[:, 1] == 0).double(), 2 - (index == 0).double())
        transforms.append((weights * angles.cos() * fade * step / (2 * half)).repeat(2, 1))
        waves.append(torch.cat([angles.cos(), angles.sin()])[:, :n])
        distances.append(index * step)
    x, y, z = distances
    r = (x[:, None, None] ** 2 + y[:, None] ** 2 + z**2).sqrt().clamp(min=1e-12)
    return [_along_axes(torch.erf(beta * r) / r, *transforms), *waves]


def _along_axes(values: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    return (x @ (y @ (values @ z.T)).flatten(1)).unflatten(1, (len(y), len(z)))
