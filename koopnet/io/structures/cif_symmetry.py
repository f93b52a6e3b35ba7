"""The symmetry that a CIF states, and the choice where it leaves a doubt."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction

import gemmi
import numpy as np
import spglib

from koopnet.engine.system.symmetry import call_spglib
from koopnet.io.structures.cif_text import Block
from koopnet.io.structures.sites import Sites
from koopnet.io.structures.space_groups import (
    Operations,
    fits,
    operations_of,
    settings_of_name,
    standard_name,
)
from koopnet.runtime.errors import KoopnetError

_LISTED = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
_MAGNETIC = "_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz"
_CENTERING = "_space_group_symop_magn_centering_xyz"
_MAGNETIC_NAMES = "_space_group_magn_name_bns", "_space_group_magn_number_bns"
_HALL = "_space_group_name_hall", "_symmetry_space_group_name_hall"
_NAME = "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full"
_NUMBER = "_space_group_it_number", "_symmetry_int_tables_number"
_IDENTITY = np.eye(4)[None]
_SYMPREC = 0.02  # Å, for coordinates of three digits
_MOST_OPERATIONS = 192 * 8
_TERM = re.compile(r"([-+]?)(?=[\d.xyz])([\d.]{1,20}(?:/\d{1,9})?)?\*?([xyz])?(?:/(\d{1,9}))?")
_DECIMALS = 48  # the largest denominator that a decimal such as 0.333 may stand for
_STEPS = 2**6 * 3**3 * 5**2 * 7 * 11 * 13  # of a lattice vector, in which translations are compared

Check = Callable[[Sites], None]


def whole_cell(block: Block, sites: Sites, check: Check, sizes: set[int]) -> Sites:
    """All atoms of the cell.

    Args:
        block: The file.
        sites: The atoms that it lists.
        check: Refuses a cell that cannot be the one that is meant.
        sizes: The numbers of atoms that the file allows the cell, if it says anything of that.
    """
    operations, time_signs = _listed_operations(block)
    if len(operations) > 1 or time_signs is not None:
        if not fits(operations, sites.cell):
            raise KoopnetError("its symmetry operations do not suit its cell's lengths and angles")
        if not _is_group(operations):
            operations = _completed(block, operations, sites.cell)
        return _checked(sites.expanded(operations, time_signs), check, "its symmetry operations")

    name, number, settings = _named_settings(block, sites.cell)
    as_listed = sites.expanded(_IDENTITY)
    if number == 1:
        # The formula of a salt is the same if its symmetry has been lost, but its Z is not.
        if len(as_listed) < max(sizes, default=0) and not (
            len(operations) and len(as_listed) in sizes
        ):
            raise KoopnetError(
                f"its formula and Z ask for {max(sizes)} atoms, but it lists {len(as_listed)} and "
                "gives no symmetry that would make more. Add the space group."
            )
        return _checked(as_listed, check, "")
    # A program that lists every atom may still name the group, whose origin it need not keep.
    # But one or two atoms by themselves have much symmetry by chance.
    complete = len(operations) or len(sites) > 2 or len(sites) == max(sizes, default=0)
    if complete and _group_number(as_listed) == number:
        return _checked(as_listed, check, "")
    cells, errors = [], []
    for setting in settings:
        try:
            cells.append(_checked(sites.expanded(setting), check, f"the space group {name}"))
        except KoopnetError as error:
            errors.append(error)
    if not cells:
        raise errors[0]
    return _likeliest(cells, name, sizes)


def _checked(sites: Sites, check: Check, source: str) -> Sites:
    sites.check_distances(
        f"once its sites are repeated by {source}. The coordinates may be for another setting or "
        "origin, or a site may be split."
        if source
        else "so the file lists a split or disordered site, or a wrong cell"
    )
    check(sites)
    return sites


def _likeliest(cells: Sequence[Sites], name: str, sizes: set[int]) -> Sites:
    """A wrong origin takes atoms off their special positions, and so makes more of them."""
    cells = [cell for cell in cells if len(cell) == max(sizes, default=0)] or cells
    best, *rivals = sorted(cells, key=len)
    for rival in rivals:
        if len(rival) == len(best) and not np.allclose(
            _distances(best), _distances(rival), atol=0.01
        ):
            raise KoopnetError(
                f"the space group {name} has several origins or settings, and the file does not "
                "say which it means. List its operations, or end its name in :1 or :2."
            )
    return best


def _distances(sites: Sites) -> np.ndarray:
    return np.sort(sites.atoms().get_distances(0, range(len(sites)), mic=True))


def _group_number(sites: Sites) -> int | None:
    with suppress(KoopnetError):
        return int(call_spglib(spglib.get_symmetry_dataset, sites.atoms(), symprec=_SYMPREC).number)
    return None


def _listed_operations(block: Block) -> tuple[Operations, np.ndarray | None]:
    """The listed operations, with their signs under time reversal if they are magnetic."""
    if not block.column(*_MAGNETIC):
        if block.text(*_MAGNETIC_NAMES) and not block.column(*_LISTED):
            raise KoopnetError("it names a magnetic space group, but does not list its operations")
        return _parsed(block.column(*_LISTED))[0], None
    operations, signs = _parsed(block.column(*_MAGNETIC))
    shifts, reversals = _parsed(block.column(_CENTERING) or ["x,y,z"])
    if len(shifts) * len(operations) > _MOST_OPERATIONS:
        raise KoopnetError("it lists more operations than any magnetic space group has")
    return (shifts[:, None] @ operations).reshape(-1, 4, 4), np.outer(reversals, signs).ravel()


def _parsed(texts: Sequence[str]) -> tuple[Operations, np.ndarray]:
    if len(texts) > _MOST_OPERATIONS:
        raise KoopnetError("it lists more operations than any space group has")
    matrices, signs = [], []
    for text in texts:
        *parts, sign = [*text.replace(" ", "").lower().split(","), "+1"][:4]
        try:
            x, y, z = map(_row, parts)
            matrices.append([x, y, z, [0, 0, 0, 1]])
            signs.append({"1": 1, "+1": 1, "-1": -1}[sign])
        except (ZeroDivisionError, ValueError, KeyError):
            raise KoopnetError(f"'{text[:40]}' is not a symmetry operation") from None
    return np.array(matrices).reshape(-1, 4, 4), np.array(signs)


def _row(text: str) -> list[float]:
    """The factors of x, y, z and 1 in such as ``-2x+y+1/5``, which gemmi would refuse."""
    row = dict.fromkeys([*"xyz", ""], 0.0)
    for term in re.split(r"(?<=.)(?=[-+])", text):
        if not (parts := _TERM.fullmatch(term)):
            raise ValueError(term)
        sign, factor, axis, divisor = parts.groups("")
        value = Fraction(sign + (factor or "1")) / int(divisor or 1)
        row[axis] += float(value.limit_denominator(_DECIMALS) if "." in factor else value)
    return list(row.values())


def _keys(operations: Operations) -> set[bytes]:
    steps = (operations[:, :3] * _STEPS).round().astype(int)
    steps[..., 3] %= _STEPS
    return {matrix.tobytes() for matrix in steps}


def _is_group(operations: Operations) -> bool:
    keys = _keys(operations)
    return all(_keys(operation @ operations) <= keys for operation in operations)


def _completed(block: Block, operations: Operations, cell: np.ndarray) -> Operations:
    """The named group, of which a list that is no group may be a part."""
    for setting in _named_settings(block, cell)[2]:
        if _keys(operations) <= _keys(setting):
            return setting
    raise KoopnetError("its symmetry operations form no group: some are missing or mistyped")


def _named_settings(block: Block, cell: np.ndarray) -> tuple[str, int | None, list[Operations]]:
    """The group's name and number, and each of its settings that the file and the cell allow."""
    hall, name, stated = block.text(*_HALL), block.text(*_NAME), block.text(*_NUMBER)
    number = int(stated) if stated.isdecimal() and len(stated) < 4 else None
    if hall:
        with suppress(RuntimeError, ValueError):
            group = gemmi.symops_from_hall(hall.replace("_", " "))
            known = gemmi.find_spacegroup_by_ops(group)
            if fits(operations := operations_of(group), cell) and (len(operations) > 1 or not name):
                return f"'{hall}'", known.number if known else number, [operations]
    # A number by itself means the standard axes.
    standard = "" if hall else standard_name(number or 1)
    groups = settings_of_name(name or standard)
    name = f"'{(name or hall or stated)[:40]}'"
    if not groups:
        raise KoopnetError(f"the space group {name} is unknown. List its symmetry operations.")
    if number not in (None, groups[0].number):
        raise KoopnetError(f"the space group {name} is number {groups[0].number}, not {number}")
    code = block.text("_space_group_it_coordinate_system_code")[:1].upper()
    groups = [group for group in groups if group.ext == code] or groups
    settings = [ops for group in groups if fits(ops := operations_of(group.operations()), cell)]
    if not settings:
        raise KoopnetError(f"the space group {name} does not suit its cell's lengths and angles")
    return name, groups[0].number, settings
