"""Periodic grids: point (i, j, k) lies at (i/n1, j/n2, k/n3) @ cell."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from ase.geometry import minkowski_reduce
from torch import Tensor

AXES = (-3, -2, -1)


def volume(cell: Tensor) -> Tensor:
    return torch.dot(cell[0], torch.linalg.cross(cell[1], cell[2])).abs()


def reciprocal(cell: Tensor) -> Tensor:
    """Reciprocal lattice vectors as rows, with the factor 2π."""
    normals = torch.linalg.cross(cell.roll(-1, 0), cell.roll(-2, 0))
    return 2 * math.pi * normals / torch.dot(cell[0], normals[0])


def reduced(cell: Tensor) -> Tensor:
    """The shortest vectors that span the same lattice, on the CPU and in float64."""
    cell = cell.cpu().double()
    return torch.tensor(np.array(minkowski_reduce(cell.detach().numpy())[1])).double() @ cell


def shortest_vector(cell: Tensor) -> float:
    return float(reduced(cell).norm(dim=1).min())


def is_orthogonal(cell: Tensor) -> bool:
    directions = cell / cell.norm(dim=1, keepdim=True)
    return bool((directions @ directions.T).triu(1).abs().max() < 1e-10)


def frequencies(shape: Sequence[int], like: Tensor, real: bool = True) -> list[Tensor]:
    """The whole-number frequencies along each axis of an ``rfftn``, or else of an ``fftn``."""
    steps = [torch.arange(n, dtype=like.dtype, device=like.device) for n in shape]
    x, y, z = ((m + n // 2) % n - n // 2 for m, n in zip(steps, shape, strict=True))
    return [x, y, steps[2][: shape[2] // 2 + 1] if real else z]


def coulomb_kernel(g2: Tensor) -> Tensor:
    """4π/G², with G = 0 left out."""
    return 4 * math.pi / torch.where(g2 > 0, g2, torch.inf)


def crop_spectrum(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The part of an ``rfftn`` that a grid of the given, coarser shape holds."""
    spectrum = spectrum[..., : shape[2] // 2 + 1]
    for dim, n in ((-3, shape[0]), (-2, shape[1])):
        if n < spectrum.shape[dim]:
            ends = spectrum.narrow(dim, 0, (n + 1) // 2), spectrum.narrow(dim, -(n // 2), n // 2)
            spectrum = torch.cat(ends, dim)
    return spectrum


def pad_spectrum(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """An ``rfftn`` on a finer grid. It must have no wave at its own grid's highest frequency."""
    spectrum = resized(spectrum, (*shape[:2], spectrum.shape[-1]))
    return torch.nn.functional.pad(spectrum, (0, shape[2] // 2 + 1 - spectrum.shape[-1]))


def resized(spectra: Tensor, shape: Sequence[int]) -> Tensor:
    """Whole spectra (..., n1, n2, n3) on another grid, with the waves that both hold."""
    for dim, size in zip((-3, -2, -1), shape, strict=True):
        if size != (old := spectra.shape[dim]):
            reach, sizes = (min(size, old) - 1) // 2, list(spectra.shape)
            sizes[dim] = size - 2 * reach - 1
            ends = spectra.narrow(dim, 0, reach + 1), spectra.narrow(dim, old - reach, reach)
            spectra = torch.cat([ends[0], spectra.new_zeros(sizes), ends[1]], dim)
    return spectra


def resampled(values: Tensor, shape: Sequence[int]) -> Tensor:
    """A real function (n1, n2, n3) on another grid, without the waves that this cannot hold."""
    if all(size <= old for size, old in zip(shape, values.shape, strict=True)):
        spectrum = crop_spectrum(torch.fft.rfftn(values, norm="forward"), shape)
        return torch.fft.irfftn(spectrum, shape, norm="forward")
    spectrum = resized(torch.fft.fftn(values, norm="forward"), shape)
    return torch.fft.ifftn(spectrum, norm="forward").real


def centers_of(densities: Tensor, cell: Tensor) -> Tensor:
    """Centres (..., 3) of densities (..., n1, n2, n3), from their first Fourier components."""
    plane = densities.sum(-3)
    fractions = []
    for profile in (densities.sum((-2, -1)), plane.sum(-1), plane.sum(-2)):
        n = profile.shape[-1]
        angle = torch.arange(n, dtype=profile.dtype, device=profile.device) * (2 * math.pi / n)
        fractions.append(torch.atan2(profile @ angle.sin(), profile @ angle.cos()))
    return (torch.stack(fractions, dim=-1) / (2 * math.pi) % 1) @ cell


def madelung(cell: Tensor) -> float:
    """M, in inverse length: the images of a unit charge in jellium lower its energy by M/2."""
    return float(ewald_sum(cell.detach()))


def ewald_sum(cell: Tensor) -> Tensor:
    """The :func:`madelung` constant as a differentiable tensor, on the CPU."""
    cell = reduced(cell)
    size = volume(cell)
    eta = math.sqrt(math.pi) / size.item() ** (1 / 3)

    def lengths(vectors: Tensor, radius: float) -> Tensor:
        reach = (radius * reciprocal(vectors).norm(dim=1) / (2 * math.pi)).ceil()
        steps = torch.cartesian_prod(*(torch.arange(-m, m + 1).double() for m in reach.tolist()))
        return (steps[steps.any(dim=1)] @ vectors).norm(dim=1)

    r, g2 = lengths(cell, 6 / eta), lengths(reciprocal(cell), 12 * eta) ** 2
    near = (torch.erfc(eta * r) / r).sum()
    far = (coulomb_kernel(g2) * torch.exp(-g2 / (4 * eta**2))).sum() / size
    return 2 * eta / math.sqrt(math.pi) + math.pi / (eta**2 * size) - (near + far)


def screened_madelung(cell: Tensor, dielectric: Tensor) -> float:
    """M in an anisotropic medium, which a change of scale along its axes makes isotropic."""
    values, axes = torch.linalg.eigh(dielectric)
    return madelung(cell @ axes / values.sqrt()) / float(values.prod().sqrt())


def short_distances(left: Tensor, right: Tensor, cell: Tensor) -> Tensor:
    """The distances (a, b) between fractional positions, of which only the short ones are exact."""
    offsets = left[:, None] - right
    return ((offsets - offsets.round()) @ cell).norm(dim=2)
