"""From the name or number of a space group to the settings that it may mean."""

import re
import warnings
from functools import cache

import gemmi
import numpy as np
import spglib

from koopnet.runtime.errors import KoopnetError

# (g, 4, 4): matrices that act on fractional positions (x, y, z, 1).
Operations = np.ndarray

_SUFFIXES = {"s": "1", "z": "2", "o1": "1", "o2": "2", "hr": "h", "rs": "r"}
_METRIC = 0.005  # the relative change in the cell's metric that an operation may make


def operations_of(group: gemmi.GroupOps) -> Operations:
    return np.array([operation.float_seitz() for operation in group])


def fits(operations: Operations, cell: np.ndarray) -> bool:
    """Whether they keep all lengths and angles of the cell."""
    metric, rotations = cell @ cell.T, operations[:, :3, :3]
    change = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
    return bool((abs(change) < _METRIC * np.sqrt(np.outer(*[metric.diagonal()] * 2))).all())


def settings_of_number(number: int) -> list[gemmi.SpaceGroup]:
    """A group's settings in the International Tables, the standard one first."""
    if not 1 <= number <= 230:
        raise KoopnetError(f"there is no space group {number}")
    return [group for group in gemmi.spacegroup_table_itb() if group.number == number]


def standard_name(number: int) -> str:
    return settings_of_number(number)[0].hm


def settings_of_name(name: str) -> list[gemmi.SpaceGroup]:
    """The settings of a Hermann-Mauguin symbol: short, full or old.

    It may leave the origin or the axes open.
    """
    if origin := re.search(r"(?i)origin\s*(?:choice)?\s*([12])", name):
        name = f"{re.split(r'(?i)[(,]? *origin', name)[0]}:{origin[1]}"
    plain = re.sub(r"(?<=\d)\((\d)\)", r"\1", name.lower()).replace("_", "")  # screw axes
    plain = re.sub(r"\(\s*(no\.?|#)?\s*\d+\s*\)\s*$", "", plain).strip()
    suffixed = re.fullmatch(r"(.{2,}?)\s*(?::\s*(\w+)|(hr|rs|[szhr]|o[12]))", plain)
    plain, suffix = (suffixed[1], suffixed[2] or suffixed[3]) if suffixed else (plain, "")
    choice = _SUFFIXES.get(suffix, suffix).upper()
    found = gemmi.find_spacegroup_by_name(plain) if plain[:1].isalpha() else None
    names = ([found.hm] if found else []) + _other_names().get(plain.replace(" ", ""), [])
    groups = [group for hm in dict.fromkeys(names) for group in _by_name().get(hm, [])]
    return [group for group in groups if not choice or group.ext in (choice, "\0")]


@cache
def _by_name() -> dict[str, list[gemmi.SpaceGroup]]:
    groups: dict[str, list[gemmi.SpaceGroup]] = {}
    for group in gemmi.spacegroup_table():
        groups.setdefault(group.hm, []).append(group)
    return groups


@cache
def _other_names() -> dict[str, list[str]]:
    """gemmi's names for full symbols, and for monoclinic ones that leave the unique axis open."""
    names: dict[str, list[str]] = {}
    for hall_number in range(1, 531):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            kind = spglib.get_spacegroup_type(hall_number)
        assert kind is not None
        group = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(kind.hall_symbol))
        full = kind.international_full.lower().replace("_", "")
        spellings = {full, full.replace("-3", "3") if kind.number >= 195 else full}
        if 3 <= kind.number <= 15:
            spellings.add(" ".join(word for word in full.split() if word != "1"))
        for spelling in spellings if group else ():
            names.setdefault(spelling.replace(" ", ""), []).append(group.hm)
    return names
