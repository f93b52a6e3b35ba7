"""The charge and spin that an ``Atoms`` states, under the names that files and programs use."""

import math

import numpy as np
from ase import Atoms

from koopnet.core.errors import KoopnetError

CHARGE_KEYS = ("charge", "total_charge", "net_charge", "tot_charge", "chrg")
# Each with its values for a closed shell. Some mean 2S by "spin", and some 2S + 1.
SPIN_KEYS = {
    "multiplicity": (1,),
    "spin_multiplicity": (1,),
    "mult": (1,),
    "spin": (0, 1),
    "uhf": (0,),
    "magmom": (0,),
    "total_spin": (0, 1),
    "tot_magnetization": (0,),
}


def stated_charge(atoms: Atoms) -> float:
    """The total charge in ``info`` or, failing that, the sum of the atoms' own."""
    for key, value in atoms.info.items():
        if str(key).lower() in CHARGE_KEYS:
            return _number(key, value)
    return _number("charges", _per_atom(atoms, "charges").sum())


def stated_open_shell(atoms: Atoms) -> str | None:
    """What says that there are unpaired electrons, if anything does."""
    for key, value in atoms.info.items():
        closed = SPIN_KEYS.get(str(key).lower())
        if closed and all(abs(_number(key, value) - number) > 0.1 for number in closed):
            return f"{key}={value}"
    largest = np.abs(_per_atom(atoms, "magmoms")).max(initial=0)
    return f"magnetic moments of up to {largest:.2g}" if largest > 0.1 else None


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
