"""The spin that a calculation starts from, by the settings or by what the atoms state."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from ase import Atoms

from koopnet.core.charge import stated_moments, stated_unpaired
from koopnet.engine.pseudo.gth import Array, load_pseudo
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.tensor_files import digest

ALIKE = 0.1  # μB, within which two moments count as equal, and one as zero
_ROUNDED = 0.75  # μB, by which a molecule's moments may miss a possible total


class Spin(NamedTuple):
    """The unpaired electrons and the starting moments of a spin-polarized system.

    Attributes:
        unpaired: The electrons of spin up less those of spin down.
        stated: Whether that was asked for as such. If not, a cell's SCF may change it.
        moments: (atoms,) in μB, which the SCF starts from and the symmetry respects.
    """

    unpaired: int
    stated: bool
    moments: Array


def spin_of(atoms: Atoms, settings: EngineSettings, electrons: int, periodic: bool) -> Spin | None:
    """The atoms' spin, or nothing for a closed shell.

    The settings come before what the atoms say.
    """
    unpaired, moments, origin = None, None, "the file's total spin"
    if settings.multiplicity is None:
        unpaired = stated_unpaired(atoms, electrons)
    else:
        unpaired = settings.multiplicity - 1
        origin = f"engine.multiplicity={settings.multiplicity}"
    if settings.moments is not None:
        moments = _given_moments(atoms, settings.moments)
    elif settings.multiplicity != 1 and np.abs(found := stated_moments(atoms)).max() > ALIKE:
        moments = _along_one_axis(found)
    if moments is None and not (unpaired or electrons % 2):
        return None

    moments = np.zeros(len(atoms)) if moments is None else _evened(atoms, moments, settings.pseudo)
    if unpaired is None:
        return Spin(nearest_total(moments, electrons, periodic), False, moments)
    if (electrons - unpaired) % 2 or abs(unpaired) > electrons:
        raise KoopnetError(
            f"{origin} leaves {abs(unpaired)} electrons unpaired, which a number of {electrons} "
            "valence electrons does not allow. Check engine.multiplicity and the charge."
        )
    return Spin(int(math.copysign(unpaired, moments.sum().round(2) or unpaired)), True, moments)


def spin_tag(spin: Spin | None) -> str:
    """What a spin-polarized start adds to the hash of a geometry whose results are stored."""
    if spin is None:
        return ""
    return "+" + digest(repr((spin.unpaired, spin.stated, spin.moments.tolist())))[:8]


def odd_cell(electrons: int) -> KoopnetError:
    return KoopnetError(
        f"a cell with an odd number of valence electrons ({electrons}) is a metal or a magnet, or "
        "lacks an atom. For a magnet or a radical, set engine.moments or engine.multiplicity."
    )


def nearest_total(moments: Array, electrons: int, periodic: bool) -> int:
    """The number of unpaired electrons that is nearest to the sum of the ``moments``."""
    odd, total = electrons % 2, float(moments.sum())
    if odd and periodic and not moments.any():
        raise odd_cell(electrons)
    nearest = int(math.copysign(2 * round((abs(total) - odd) / 2) + odd, total))
    if abs(total) > ALIKE and abs(nearest - total) > _ROUNDED and not periodic:
        raise KoopnetError(
            f"the magnetic moments add up to {total:.3g}, which {electrons} valence electrons "
            "cannot have. Set engine.multiplicity."
        )
    return max(-electrons, min(nearest, electrons))


def _given_moments(atoms: Atoms, moments: object) -> Array:
    if isinstance(moments, Mapping):
        if absent := [symbol for symbol in moments if symbol not in list(atoms.symbols)]:
            raise KoopnetError(f"engine.moments names {absent[0]}, which is not in the structure")
        moments = [moments.get(symbol, 0) for symbol in atoms.symbols]
    if np.ndim(values := np.array(moments, float)) and len(values) != len(atoms):
        raise KoopnetError(f"engine.moments has {len(values)} values for {len(atoms)} atoms")
    return values + np.zeros(len(atoms))


def _along_one_axis(moments: Array) -> Array:
    if moments.ndim == 1:
        return moments
    axis = moments[np.linalg.norm(moments, axis=1).argmax()]
    axis = axis / np.linalg.norm(axis)
    if np.linalg.norm(np.cross(moments, axis), axis=1).max() > ALIKE:
        raise KoopnetError(
            "the magnetic moments do not lie along one axis, and the engine's spin is collinear. "
            "Give a collinear order as engine.moments."
        )
    return moments @ axis


def _evened(atoms: Atoms, moments: Array, pseudo: str) -> Array:
    """Moments from another calculation are a little noisy, which must not break the symmetry."""
    sizes = np.abs(moments) * (np.abs(moments) > ALIKE)
    for symbol, members in atoms.symbols.indices().items():
        if (largest := sizes[members].max()) > (
            charge := load_pseudo(pseudo, symbol).charge
        ) + ALIKE:
            raise KoopnetError(
                f"{symbol} has a magnetic moment of {largest:g}, and {charge} valence electrons"
            )
        order = members[sizes[members].argsort()]
        for alike in np.split(order, np.flatnonzero(np.diff(sizes[order]) > ALIKE) + 1):
            sizes[alike] = min(sizes[alike].mean().round(3), charge)
    return np.sign(moments) * sizes + 0.0
