"""How many plane waves an element needs, and the first-order effect of those left out."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import spherical_jn

from koopnet.engine.pseudo.free_atom import RADII, WEIGHTS, FreeAtom, Shell, solve_atom
from koopnet.engine.pseudo.gth import Array, Channel, Pseudopotential
from koopnet.numerics.units import BOHR

DENSITY_RATIO = 3.0  # the density's cutoff over the orbitals'; 4 moves gaps by 0.01 eV

_ALLOWED = {"small": 0.025, "standard": 0.025, "large": 0.012}  # hartree an electron
_LOWEST = 20.0  # hartree
_STEP = 0.05  # bohr⁻¹
_WAVENUMBERS = np.arange(_STEP / 2, 50, _STEP)


def default_cutoff(symbols: Iterable[str], pseudo: str, size: str = "standard") -> float:
    """The orbitals' cutoff in hartree: 20 for silicon, 47 for water, 94 for MgO."""
    return max(_LOWEST, *(_element_cutoff(pseudo, symbol, _ALLOWED[size]) for symbol in symbols))


def default_spacing(symbols: Iterable[str], pseudo: str) -> float:
    """The grid step in Å that holds all waves of the orbitals: 0.16 for water."""
    return round(0.95 * BOHR * math.pi / math.sqrt(2 * default_cutoff(symbols, pseudo)), 3)


@cache
def _element_cutoff(pseudo: str, symbol: str, allowed: float) -> float:
    """No shell has more kinetic energy beyond it than ``allowed``, or a deep one in proportion."""
    g, needs = _WAVENUMBERS, []
    for shell in solve_atom(pseudo, symbol).occupied:
        beyond = np.cumsum((shell.transform(g) ** 2 * g**4 / 2)[::-1])[::-1] * _STEP
        needs.append(g[np.argmax(beyond < allowed * max(1, -4 * shell.energy))] ** 2 / 2)
    return float(math.ceil(max(needs)))


@cache
def pseudo_at_cutoff(pseudo: str, symbol: str, cutoff: float) -> Pseudopotential:
    """The pseudopotential, with the couplings that keep the atom's levels at this cutoff.

    The waves beyond the cutoff shape an orbital only at the nucleus, alike in any surroundings.
    So a projector there can give back the energy that they would have gained. The spin-orbit
    couplings are scaled in the same way, to keep the atom's splittings.
    """
    atom = solve_atom(pseudo, symbol)
    channels, spin_orbit = dict(atom.pseudo.channels), dict(atom.pseudo.spin_orbit)
    for l in {shell.l for shell in atom.occupied}:
        shells = [shell for shell in atom.occupied if shell.l == l]
        channel = channels.get(l, Channel(l, atom.pseudo.radius, np.zeros((1, 1))))
        orbital, loss = _truncate(atom, shells[0], cutoff)
        channels[l] = channel._replace(couplings=channel.couplings.copy())
        channels[l].couplings[0, 0] -= loss / (channel.radial(RADII)[0] * WEIGHTS @ orbital) ** 2
        if coupling := spin_orbit.get(l):
            orbitals = shells[-1].radial(), _truncate(atom, shells[-1], cutoff)[0]
            whole, left = (coupling.expectation(values, RADII, WEIGHTS) for values in orbitals)
            spin_orbit[l] = coupling._replace(couplings=coupling.couplings * whole / left)
    return replace(atom.pseudo, channels=channels, spin_orbit=spin_orbit)


def _truncate(atom: FreeAtom, shell: Shell, cutoff: float) -> tuple[Array, float]:
    """The orbital without its tail t beyond the cutoff, and the rise of its level, ⟨t|H − ε|t⟩."""
    g = _WAVENUMBERS
    beyond = (g + _STEP / 2 - math.sqrt(2 * cutoff)).clip(0, _STEP) * g**2
    spectrum = shell.transform(g)
    bessel = math.sqrt(2 / math.pi) * spherical_jn(shell.l, np.outer(RADII, g))
    tail = bessel @ (spectrum * beyond) * (RADII < 3)  # further out, the radii cannot resolve it
    loss = spectrum**2 * beyond @ (g**2 / 2 - shell.energy) + tail**2 * WEIGHTS @ atom.potential
    if channel := atom.pseudo.channels.get(shell.l):
        loss += channel.expectation(tail, RADII, WEIGHTS)
    return bessel @ (spectrum * g**2 * _STEP) * (RADII < 3) - tail, float(loss)
