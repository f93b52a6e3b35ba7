"""The charge and spin that an ``Atoms`` states, under the names that files and programs use."""

import math

import numpy as np
from ase import Atoms

from koopnet.runtime.errors import KoopnetError

CHARGE_KEYS = ("charge", "total_charge", "net_charge", "tot_charge", "chrg")
_MULTIPLICITIES = ("multiplicity", "spin_multiplicity", "mult")
_MAGNETIZATIONS = ("uhf", "magmom", "tot_magnetization")
SPIN_KEYS = (*_MULTIPLICITIES, *_MAGNETIZATIONS, "spin", "total_spin")


def stated_charge(atoms: Atoms) -> float:
    """The total charge in ``info`` or, failing that, the sum of the atoms' own."""
    for key, value in atoms.info.items():
        if str(key).lower() in CHARGE_KEYS:
            return _number(key, value)
    return _number("charges", _per_atom(atoms, "charges").sum())


def stated_unpaired(atoms: Atoms, electrons: int) -> int | None:
    """2S as ``info`` has it. Whether ``spin`` is S, 2S or 2S + 1 follows from the ``electrons``."""
    found = None
    for key, value in atoms.info.items():
        if (name := str(key).lower()) not in SPIN_KEYS:
            continue
        number = _number(key, value)
        if name in _MULTIPLICITIES:
            number -= 1
        elif name not in _MAGNETIZATIONS:
            if number % 1 == 0.5:
                number *= 2
            elif number > 0.5:
                number -= (round(number) - electrons) % 2
        if abs(number - round(number)) > 0.1 or (number < 0 and name in _MULTIPLICITIES):
            raise KoopnetError(
                f"{key}={value} gives no whole number of unpaired electrons, as an insulator has. "
                "Set engine.multiplicity."
            )
        # Many programs write a spin of zero where none was given.
        if round(number) or name in _MULTIPLICITIES:
            found = found or round(number)
    return found


def stated_moments(atoms: Atoms) -> np.ndarray:
    """The atoms' moments, (atoms,) or (atoms, 3) in μB, and zero if there are none."""
    moments = _per_atom(atoms, "magmoms")
    if not np.isfinite(moments).all():
        raise KoopnetError("the magnetic moments are not finite")
    return moments.astype(float) if moments.size else np.zeros(len(atoms))


def _per_atom(atoms: Atoms, name: str) -> np.ndarray:
    """ASE's readers put these among the starting values, or among a calculator's results."""
    results = getattr(atoms.calc, "results", {})
    return np.asarray(atoms.arrays.get(f"initial_{name}", results.get(name, [])))


def _number(key: str, value: object) -> float:
    try:
        if math.isfinite(number := float(str(value))):
            return number
    except ValueError:
        pass
    raise KoopnetError(f"{key}={value} is not a number")
