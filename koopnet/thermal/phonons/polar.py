"""The long-range term of a polar crystal, which no supercell holds.

A longitudinal optical phonon makes a field that couples to a band edge as 1/q. The snapshots have
the q of their supercell, and this is Fröhlich's term for the sphere around Γ that those leave out,
as in Nery and Allen, arXiv:1603.04269. It is not adiabatic.
"""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np
import torch
from scipy.integrate import lebedev_rule
from torch import Tensor

from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.masses import Mass
from koopnet.engine.system.system import System
from koopnet.numerics.units import BOHR, DALTON, HARTREE, TERAHERTZ
from koopnet.thermal.phonons.modes import Phonons, occupations

_FLAT = 20.0  # electron masses, for a band that has none
_SOFT = 0.5 * TERAHERTZ / HARTREE  # below which a mode is acoustic, or is not harmonic
_DAMPING = 0.1  # of a phonon's energy; it smooths the pole where absorbing one just fits the sphere


def is_polar(crystal: System) -> bool:
    """Whether its symmetry allows Born charges."""
    symmetry, fractions = crystal.symmetry, torch.tensor(crystal.atoms.get_scaled_positions())
    any_charges = torch.rand(len(fractions), 3, 3, generator=torch.Generator().manual_seed(0))
    turns = symmetry.cartesian[:, None]
    allowed = (turns.mT @ any_charges.double()[symmetry.permutations(fractions)] @ turns).mean(0)
    return bool((allowed - allowed.mean(0)).abs().max() > 1e-6)


def polar_shifts(phonons: Phonons, bands: BandStructure, cells: int, kelvin: float) -> Tensor:
    """The polar shifts (2,) of the two band edges in eV, for a supercell of so many cells."""
    edges = ([entry for entry in bands.masses if entry.edge == edge] for edge in ("vbm", "cbm"))
    top, bottom = (fmean(binding(phonons, m, cells, kelvin) for m in _masses(e)) for e in edges)
    return torch.tensor([top, -bottom], dtype=torch.float64)


def binding(phonons: Phonons, mass: float, cells: float, kelvin: float) -> float:
    """How far the phonons within the sphere lower a carrier of that ``mass``, in eV."""
    size = phonons.primitive.get_volume() / BOHR**3
    radius = (6 * math.pi**2 / (size * cells)) ** (1 / 3)
    directions, shares = map(torch.from_numpy, lebedev_rule(11))
    frequencies, strengths = _optical_modes(phonons, directions.T, size)
    quanta = occupations(frequencies, kelvin)

    def integral(energy: Tensor) -> Tensor:
        """∫ dq / (q²/2m + energy), up to the sphere's radius."""
        scale = (2 * mass * energy).sqrt()
        return (2 * mass / scale * torch.atan(radius / scale)).real

    emitted, absorbed = integral(frequencies), integral(frequencies * complex(-1, _DAMPING))
    terms = strengths * ((quanta + 1) * emitted + quanta * absorbed)
    return HARTREE * size / (2 * math.pi) ** 3 * float(shares @ terms.sum(1))


def _masses(entries: Sequence[Mass]) -> list[float]:
    """One edge's masses in all directions. One flat axis makes few of them heavy."""
    masses = np.array([entry.mass or _FLAT for entry in entries])
    if len(entries) > 3:  # degenerate bands, which have no tensor
        return list(masses)
    cosines = np.array([entry.direction for entry in entries]) @ lebedev_rule(11)[0]
    return list(1 / (1 / masses @ cosines**2))


def _optical_modes(phonons: Phonons, directions: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """The frequencies and q²|g|², both (directions, modes), as q goes to zero."""
    assert phonons.born is not None
    charges, dielectric = phonons.born
    roots = (DALTON * torch.tensor(phonons.primitive.get_masses())).sqrt()
    dipoles = torch.einsum("qx,axy->qay", directions, charges / roots[:, None, None]).flatten(1)
    fields = 4 * math.pi / size / (directions @ dielectric * directions).sum(1, keepdim=True)
    short = phonons.dynamical_matrices(torch.zeros(1, 3)).real
    squares, vectors = torch.linalg.eigh(short + (fields * dipoles)[..., None] * dipoles[:, None])
    frequencies = squares.clamp(min=_SOFT**2).sqrt()
    strengths = (fields * (dipoles[:, None] @ vectors)[:, 0]) ** 2 / (2 * frequencies)
    return frequencies, strengths * (squares > _SOFT**2)
