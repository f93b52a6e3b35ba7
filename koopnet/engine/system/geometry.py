"""From the user's ``Atoms`` to a checked geometry in a box, with its charge."""

import math

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list

from koopnet.core.charge import stated_charge
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.errors import KoopnetError

_CLOSEST_APPROACH = 0.5  # Å


def is_periodic(atoms: Atoms, settings: EngineSettings) -> bool:
    if settings.periodic is not None:
        return settings.periodic
    return bool(atoms.pbc.all() or settings.cell is not None or (settings.eps_inf or 1) != 1)


def checked_geometry(atoms: Atoms, settings: EngineSettings) -> Atoms:
    """A copy that is periodic in all directions or in none, and holds only elements and places."""
    if len(atoms) == 0 or not np.isfinite(atoms.positions).all():
        raise KoopnetError("the geometry is empty, or holds positions that are not finite")
    if not atoms.numbers.all():
        raise KoopnetError(f"atom {atoms.numbers.argmin() + 1} has no element")
    periodic = is_periodic(atoms, settings)
    if settings.periodic is None and atoms.pbc.any() and not atoms.pbc.all():
        raise KoopnetError("periodic in some directions only. Set engine.periodic=true or false.")
    plain = Atoms(atoms.numbers, atoms.positions, pbc=periodic)
    if periodic:
        _set_cell(plain, atoms, settings)
    i, j, distances = neighbor_list("ijd", plain, _CLOSEST_APPROACH)
    if len(distances):
        raise KoopnetError(
            f"atoms {i[0] + 1} and {j[0] + 1} overlap ({distances[0]:.2f} Å apart). "
            "Check the geometry and its unit."
        )
    return plain


def checked_charge(atoms: Atoms, settings: EngineSettings, periodic: bool) -> int:
    """The total charge. The settings come before what the atoms say."""
    charge = stated_charge(atoms) if settings.charge is None else settings.charge
    if abs(charge - round(charge)) > 0.05:
        raise KoopnetError(
            f"the atoms' charges add up to {charge:.3g}, no whole number. Set engine.charge."
        )
    if periodic and round(charge):
        raise KoopnetError(
            f"a charged periodic cell (charge {round(charge):+d}), which the image correction does "
            "not cover. Add counter-ions, or set engine.periodic=false for a single ion."
        )
    return round(charge)


def _set_cell(plain: Atoms, atoms: Atoms, settings: EngineSettings) -> None:
    try:
        plain.set_cell(atoms.cell if settings.cell is None else settings.cell)
    except (ValueError, TypeError):
        raise KoopnetError("engine.cell must be three lengths or three vectors, in Å") from None
    if not 1e-6 < plain.cell.volume < math.inf:
        raise KoopnetError(
            "a periodic run needs a cell. Give one in the file or as engine.cell=[a,b,c], "
            "or set engine.periodic=false for a molecule."
        )
    for name, value in (("orbitals", "kohn_sham"), ("screening", "dscf")):
        if getattr(settings, name) == value:
            raise KoopnetError(f"engine.{name}={value} is for molecules, not periodic cells")
