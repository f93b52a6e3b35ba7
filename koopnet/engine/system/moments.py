"""The magnetic moments of a spin density."""

from typing import NamedTuple

import numpy as np
import torch
from ase.geometry import get_distances
from torch import Tensor

from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.system.spin import ALIKE
from koopnet.engine.system.system import System
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import reduced, short_distances
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import warn

_NEARLY, _RIM = 0.99, 1.2  # pw.x's spheres nearly touch, and fade out from 1/1.2 of their radius
_SIZEABLE = 0.5  # μB


class Moments(NamedTuple):
    """The magnetic moments of one cell, in μB.

    Attributes:
        symbols: The atoms'.
        shares: (atoms,), by Hirshfeld's partition. They add up to the total.
        in_spheres: (atoms,), within the spheres that pw.x draws.
        absolute: (), the integral of the spin density's size.
    """

    symbols: list[str]
    shares: Tensor
    in_spheres: Tensor
    absolute: Tensor

    @classmethod
    def of(cls, system: System, density: Tensor) -> "Moments":
        """The moments of a spin ``density`` (points of the supercell,) in bohr⁻³."""
        spins = system.voxel * system.supercell.split(density[None], system.whole.shape)[0, 0]
        parts = _hirshfeld(system, spins), _in_spheres(system, spins), spins.abs().sum()
        return cls(list(system.atoms.symbols), *parts)


def check_moments(system: System, moments: Moments) -> None:
    """Say if the SCF has left the order that it started from."""
    initial = torch.tensor(system.atoms.get_initial_magnetic_moments())
    turned = (initial.sign() * moments.shares < -_SIZEABLE).nonzero()[:, 0] + 1
    if initial.any() and moments.absolute < ALIKE:
        warn("the magnetic moments have vanished in the SCF, so this is a closed shell")
    elif len(turned):
        warn(f"the SCF has reversed the magnetic moment of atom {turned[0]}, and so the order")


def _hirshfeld(system: System, spins: Tensor) -> Tensor:
    """Each atom's share (atoms,) of the ``spins`` (points,), by the free atoms' densities there."""
    waves, g2 = (
        FourierGrid(system.cell, system.shape).indices,
        FourierGrid(system.cell, system.shape).g2,
    )
    # The ripples of a spectrum that is cut off would outweigh the atoms' tails.
    fading = torch.exp(-g2 * system.voxel ** (2 / 3))
    spectra = {
        s: solve_atom(system.pseudo, s).density_transform(g2) * fading
        for s in set(system.atoms.symbols)
    }
    places = torch.tensor(system.atoms.get_scaled_positions())

    def free(atom: int) -> Tensor:
        phases = torch.exp(-2j * torch.pi * (waves @ places[atom]))
        values = torch.fft.irfftn(spectra[system.atoms.symbols[atom]] * phases, system.shape)
        return values.flatten().clamp(min=1e-30)

    relative = spins / sum(map(free, range(len(places))))
    return torch.stack([free(atom) @ relative for atom in range(len(places))])


def _in_spheres(system: System, spins: Tensor) -> Tensor:
    """An element's radius is half the shortest distance from any of its atoms to another."""
    atoms, lattice = system.atoms, reduced(system.cell)
    distances = get_distances(atoms.positions, cell=atoms.cell, pbc=atoms.pbc)[1] / BOHR
    np.fill_diagonal(distances, lattice.norm(dim=1).min())
    points, places = (
        r @ lattice.inverse() for r in (system.points(), torch.tensor(atoms.positions) / BOHR)
    )
    moments = []
    for symbol, place in zip(atoms.symbols, places, strict=True):
        radius = _NEARLY * distances[atoms.symbols == symbol].min() / 2
        inward = 1 - short_distances(points, place[None], lattice)[:, 0] / radius
        moments.append((inward * _RIM / (_RIM - 1)).clamp(0, 1) @ spins)
    return torch.stack(moments)
