"""From the names and types that files give atoms to their elements, with no guessing."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from koopnet.runtime.errors import KoopnetError

NO_ATOM = "X"  # a force field's virtual site

ISOTOPES = {"D": 2.01410, "T": 3.01605}  # of hydrogen, which have symbols of their own

_SYMBOLS = {s.upper(): s for s in (*chemical_symbols[1:], *ISOTOPES)}
_VIRTUAL = ("M", "MW", "OM", "EP", "EPW", "LP", "DRUD")
_CHARMM_IONS = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "CES": "Cs", "LIT": "Li"}
_ORGANIC = "HCNOPS"  # a name that starts so may be that element and a tag, as CA for Cα
_HEAVIEST = atomic_numbers["Lr"]  # beyond it, OG, SG, NH and CN are names, not symbols
_LIGHTEST, _HEAVIEST_ISOTOPE, _ROUNDED = 0.74, 1.25, 1e-3  # of an element's usual mass
_NEVER_TAGS = ("CL", "SI")
_RESIDUES = """ALA ARG ASN ASP CYS GLN GLU GLY HIS HID HIE HIP HSD HSE HSP ILE LEU LYS MET PHE PRO
    SER THR TRP TYR VAL ACE NME"""

Residues = Sequence[tuple[object, str]]


def check_symbol(symbol: object) -> str:
    name = str(symbol).upper()
    if name not in _SYMBOLS and name != NO_ATOM:
        raise KoopnetError(f"elements: '{symbol}' is no element")
    return _SYMBOLS.get(name, NO_ATOM)


def without_isotopes(nuclides: Iterable[str]) -> list[str]:
    """The elements, with H for D and T."""
    return ["H" if name in ISOTOPES else name for name in nuclides]


def masses_of(nuclides: Sequence[str], stated: Iterable[float] | None) -> np.ndarray | None:
    """The masses in u, or nothing if all are the usual ones.

    A ``stated`` mass counts if an isotope could have it. Inputs are full of placeholders such as 1.
    """
    numbers = np.array([atomic_numbers[symbol] for symbol in without_isotopes(nuclides)])
    usual = atomic_masses[numbers]
    ratios = np.ones(len(usual)) if stated is None else np.array(stated) / usual
    possible = (ratios > _LIGHTEST) & (ratios < np.where(numbers == 1, 3.1, _HEAVIEST_ISOTOPE))
    named = np.array([ISOTOPES.get(name, mass) for name, mass in zip(nuclides, usual, strict=True)])
    masses = np.where(possible & (abs(ratios - 1) > _ROUNDED), ratios * usual, named)
    return masses if (masses != usual).any() else None


def element_of_mass(mass: float) -> str | None:
    """The element that closely matches a mass.

    A united atom such as CH₂ must not pass for nitrogen.
    """
    masses = np.array([ISOTOPES["D"], *atomic_masses[1:84]])
    nearest = int(np.abs(masses - mass).argmin())
    close = abs(masses[nearest] - mass) < max(0.012, 2e-4 * mass)
    return ["D", *chemical_symbols[1:]][nearest] if close else None


def elements_of(
    labels: Sequence[str],
    residues: Residues | None = None,
    given: Mapping[str, str] | None = None,
    letters: Sequence[int] | None = None,
) -> list[str]:
    """Each atom's element, or D or T. Labels are symbols, atomic numbers, or names such as HW2.

    ``letters`` are how many of each name make its symbol, or 0 where the file does not say.
    """
    given = given or {}
    stems = {label: re.match(r"\d*([A-Za-z]*)", label)[1] for label in set(labels)}  # type: ignore[index]
    # Among nothing but symbols, CA is calcium. Beside OW or HB1, or in a residue, it may be Cα.
    plain = all(stem.upper() in _SYMBOLS or not stem for stem in stems.values())
    sizes = Counter(key for key, _ in residues or [])
    places = residues or [(None, "")] * len(labels)
    cases = [
        (label, sizes[key] == 1 if residues else plain, name.upper(), size)
        for label, (key, name), size in zip(
            labels, places, letters or [0] * len(labels), strict=True
        )
    ]
    known = {
        case: given.get(case[0]) or _element(case[0], stems[case[0]], *case[1:])
        for case in dict.fromkeys(cases)
    }
    return [known[case] for case in cases]


def _element(label: str, stem: str, alone: bool, residue: str, letters: int) -> str:
    name = stem.upper()
    if label.isdecimal() and 0 < int(label) < len(chemical_symbols):
        return chemical_symbols[int(label)]
    if name in _VIRTUAL:
        return NO_ATOM
    if name in _CHARMM_IONS and (alone or residue == name):
        return _CHARMM_IONS[name]
    whole = _SYMBOLS.get(name) or (_SYMBOLS.get(name[:2]) if name[:2] in _NEVER_TAGS else None)
    first = name[:1] if name and name[0] in _ORGANIC and name[:2] not in _NEVER_TAGS else None
    if first and whole and atomic_numbers[whole] > _HEAVIEST and stem not in atomic_numbers:
        return first
    if whole and (alone or stem in atomic_numbers or not first or residue == name):
        return whole
    if first and (not whole or residue in _RESIDUES.split()):
        return first
    if first and whole and letters:
        return first if letters == 1 else whole
    warning = f"could be {first} or {whole}" if whole else "is no element"
    raise KoopnetError(
        f"the atom name '{label}' {warning}. Say which it is with elements='{{{label}: SYMBOL}}'."
    )
