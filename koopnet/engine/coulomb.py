"""The Hartree potential, with periodic or open boundaries."""

import math

import torch
from torch import Tensor

from koopnet.core.grid import coulomb_kernel, squared_wavenumbers
from koopnet.engine.system import System


class Coulomb:
    """Maps densities (..., points) to potentials. A periodic one leaves out G = 0."""

    def __init__(
        self, system: System, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64
    ) -> None:
        self.shape = system.shape
        if system.periodic:
            self.padded = system.shape
            kernel = coulomb_kernel(squared_wavenumbers(system.cell, system.shape))
        else:
            self.padded = tuple(2 * n for n in system.shape)
            kernel = _open_kernel(system)
        self.kernel = kernel.to(dtype).to(device)

    def __call__(self, densities: Tensor) -> Tensor:
        n1, n2, n3 = self.shape
        potentials = torch.empty_like(densities)
        # One at a time, since the padded grid is eight times the size.
        for density, out in zip(
            densities.view(-1, n1, n2, n3), potentials.view(-1, n1, n2, n3), strict=True
        ):
            spectrum = torch.fft.rfftn(density, self.padded) * self.kernel
            out.copy_(torch.fft.irfftn(spectrum, self.padded)[:n1, :n2, :n3])
        return potentials


def _open_kernel(system: System) -> Tensor:
    """1/r on the doubled box: its smooth part sampled in real space, the rest exact in G."""
    steps = system.cell.diag() / torch.tensor(system.shape)
    beta = 0.35 / float(steps.max())
    x, y, z = (
        torch.fft.fftfreq(2 * n, 1 / (2 * n), dtype=torch.float64) * step
        for n, step in zip(system.shape, steps, strict=True)
    )
    r = (x[:, None, None] ** 2 + y[:, None] ** 2 + z**2).sqrt().clamp(min=1e-12)
    smooth = torch.fft.rfftn(torch.erf(beta * r) / r).real * system.voxel
    g2 = squared_wavenumbers(2 * system.cell, r.shape).clamp(min=1e-12)
    return smooth - 4 * math.pi * torch.expm1(-g2 / (4 * beta**2)) / g2
