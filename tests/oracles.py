"""Slow, plain references that share no code with koopnet, and densities to try them on."""

import numpy as np
import scipy.linalg
import torch
from scipy.special import gamma as gamma_function
from scipy.special import sph_harm_y

CELLS = {
    "orthorhombic": np.diag([5.0, 5.6, 6.4]),
    "hexagonal": np.array([[5.5, 0, 0], [-2.75, 2.75 * 3**0.5, 0], [0, 0, 6.0]]),
    "fcc": 3.9 * (1 - np.eye(3)),
    "tilted": np.array([[3.0, 4, 0], [4.4, -3.3, 0], [0, 0, 6.0]]),  # orthogonal and left-handed
}


def wavevectors(cell, shape):
    m = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    return m @ (2 * np.pi * np.linalg.inv(cell).T)


def gaussians(cell, shape, centers, widths):
    """A periodic sum of Gaussians that integrates to 1, without the grid's highest frequency."""
    g = wavevectors(cell, shape)
    terms = [
        np.exp(-(g**2).sum(-1) * w**2 / 2 - 1j * g @ c)
        for c, w in zip(centers, widths, strict=True)
    ]
    spectrum = np.mean(terms, axis=0)
    for axis, n in enumerate(shape):
        if n % 2 == 0:
            spectrum.swapaxes(0, axis)[n // 2] = 0
    return torch.tensor(np.fft.ifftn(spectrum, norm="forward").real / abs(np.linalg.det(cell)))


def real_harmonic(l, m, g):
    y = sph_harm_y(
        l,
        abs(m),
        np.arctan2(np.hypot(g[..., 0], g[..., 1]), g[..., 2]),
        np.arctan2(g[..., 1], g[..., 0]),
    )
    return y.real if m == 0 else 2**0.5 * (-1) ** m * (y.real if m > 0 else y.imag)


def coefficients(density, cell, center, n_max, l_max, r_min, r_max):
    """The reciprocal-space sum, (n_max, (l_max + 1)²)."""
    g = wavevectors(cell, density.shape)
    norm = np.linalg.norm(g, axis=-1)
    shifted = np.fft.fftn(np.asarray(density), norm="forward") * np.exp(1j * g @ center)
    radii, columns = np.linspace(r_min, r_max, n_max), []
    for l in range(l_max + 1):
        gammas = -np.log(1e-3 / radii**l) / radii**2
        overlap = gamma_function(l + 1.5) / 2 / np.add.outer(gammas, gammas) ** (l + 1.5)
        beta = scipy.linalg.fractional_matrix_power(overlap, -0.5).real
        radial = np.array(
            [
                (np.pi / a) ** 1.5 * (-0.5j * norm / a) ** l * np.exp(-(norm**2) / (4 * a))
                for a in gammas
            ]
        )
        for m in range(-l, l + 1):
            columns.append(
                beta @ np.tensordot(radial.conj(), shifted * real_harmonic(l, m, g), 3).real
            )
    return np.stack(columns, axis=1)


def edges(result, scale=1):
    """The KI band edges of a record or a snapshot, or with `scale=0` the DFT ones."""
    levels, n = result.hamiltonian.eigenvalues(scale * result.alphas), result.hamiltonian.sizes[0]
    return levels[n - 1].item(), levels[n].item()


def gap(result, scale=1):
    top, bottom = edges(result, scale)
    return bottom - top
