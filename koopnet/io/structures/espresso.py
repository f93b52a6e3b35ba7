"""The inputs of pw.x and cp.x."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from koopnet.engine.system.elements import group
from koopnet.io.md.frame import Frame, Frames, only
from koopnet.io.structures import bravais
from koopnet.io.structures.namelists import namelist
from koopnet.io.structures.sites import Sites
from koopnet.io.structures.space_groups import operations_of, settings_of_number
from koopnet.io.structures.values import (
    count,
    element_of,
    frame_of,
    nuclide_of,
    number,
    readings,
    triples,
    words,
)
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

_CARD = re.compile(
    r"(?i)(atomic_(?:species|positions|velocities|forces)|cell_parameters|ref_cell_parameters"
    r"|(?:additional_)?k_points|constraints|occupations|hubbard|solvents|total_charge|autopilot"
    r"|end\w*|eof)\b(?!\s*=)(.*)"
)
_NAMELIST = re.compile(r"(?m)^[ \t]*[&$]\w")
_INPUT_DFT = re.compile(r"""(?im)^[^!#\n]*\binput_dft\s*=\s*['"]([^'"\n]*)""")
_CP = re.compile(r"""(?im)^[^!#]*\bcalculation\s*=\s*['"](vc-)?cp""")
_LENGTHS = "a", "b", "c", "cosab", "cosac", "cosbc"
_FAMILIES = {
    "triclinic": 14,
    "monoclinic": -12,
    "orthorhombic": 8,
    "tetragonal": 6,
    "trigonal": 4,
    "hexagonal": 4,
    "cubic": 1,
}  # the ibrav of each one's conventional cell
_HEXAGONAL = np.array([[1, -1, 0], [0, 1, -1], [1, 1, 1]])  # in terms of the rhombohedral axes
_UNSET = -10000  # tot_magnetization's default

Card = tuple[str, list[list[str]]]  # its option, and the words of its lines


def split(lines: Iterable[str]) -> Frames:
    yield only(_parse("".join(lines)))


def _parse(text: str) -> Frame:
    # The configurations of SSCHA are nothing but cards.
    system, cards = namelist(text, "system") if _NAMELIST.search(text) else {}, _cards(text)
    if "atomic_positions" not in cards:
        raise KoopnetError("it has no ATOMIC_POSITIONS card")
    option, rows = cards["atomic_positions"]
    if len(rows) != (nat := count(system.get("nat", len(rows) or 1), "nat")):
        raise KoopnetError(f"nat = {nat}, but ATOMIC_POSITIONS lists {len(rows)} atoms")
    species = _species(cards.get("atomic_species", ("", [[row[0]] for row in rows]))[1])
    species = {label.lower(): entry for label, entry in species.items()} | species
    labels = [row[0] if row[0] in species else row[0].lower() for row in rows]
    if unknown := [row[0] for row, label in zip(rows, labels, strict=True) if label not in species]:
        raise KoopnetError(f"{unknown[0]} is in ATOMIC_POSITIONS, but not in ATOMIC_SPECIES")
    symbols, kinds, _ = zip(*map(species.__getitem__, labels), strict=True)
    moments = starting_moments(system, symbols, kinds)
    name = next(iter(_INPUT_DFT.findall(text)), "").strip()
    hubbard = system.get("lda_plus_u") or "hubbard" in cards

    def frame(own: Sequence[str], positions: np.ndarray, cell: np.ndarray, spins: Any) -> Frame:
        elements, _, masses = zip(*map(species.__getitem__, own), strict=True)
        names = [
            "D" if s == "H" and nuclide_of(n) == "D" else s
            for n, s in zip(own, elements, strict=True)
        ]
        functional = f"{name or 'DFT'} + U" if hubbard else name
        return frame_of(
            names, positions, cell, spins, 1.0, masses, functional=functional, **totals(system)
        )

    if option == "crystal_sg" and any(
        re.fullmatch(r"\d+[a-zA-Z]", w) for r in rows for w in r[1:2]
    ):
        raise KoopnetError("koopnet does not read Wyckoff letters. Give all three coordinates.")
    positions = triples([row[1:4] for row in rows], "ATOMIC_POSITIONS")

    if option == "crystal_sg":
        cell, operations = _space_group(system)
        sites = Sites(cell, labels, symbols, positions, moments).expanded(operations)
        sites.check_distances("so the positions may be for another origin_choice or other axes")
        by_label = dict(zip(labels, moments, strict=True))
        moments = np.array([by_label[label] for label in sites.labels])
        return frame(sites.labels, sites.fractions @ cell, cell, moments)
    if _optional(system, "space_group"):
        raise KoopnetError("space_group needs ATOMIC_POSITIONS crystal_sg")
    is_cp = bool(_CP.search(text))
    cell, alat = _cell(system, cards.get("cell_parameters"), is_cp)
    positions = cartesian(positions, option or ("bohr" if is_cp else "alat"), cell, alat)
    return frame(labels, positions, cell, moments)


def cartesian(positions: np.ndarray, unit: str, cell: np.ndarray, alat: float) -> np.ndarray:
    """Cartesian positions (n, 3) in Å, from positions in that unit. ``alat`` is in Å."""
    if unit == "crystal":
        return positions @ cell
    return positions * length_of(unit, alat)


def length_of(unit: str, alat: float) -> float:
    """The length of a unit in Å, as ``alat`` is."""
    if unit == "alat" and alat <= 0:
        raise KoopnetError("its unit is alat, but it gives no celldm(1) or A")
    if unit not in (known := {"alat": alat, "bohr": BOHR, "angstrom": 1.0}):
        raise KoopnetError(f"the unit '{unit[:30]}' is unknown. Write angstrom, bohr or alat.")
    return known[unit]


def totals(system: Mapping[str, Any]) -> dict[str, float]:
    """The cell's charge and magnetization."""
    unpaired = _optional(system, "nelup") - _optional(system, "neldw")  # as kcp.x has it
    magnetization = _optional(system, "tot_magnetization") or unpaired
    # Before version 7, the default was −1.
    unset = magnetization <= _UNSET or (magnetization == -1 and _optional(system, "nspin") != 2)
    return {
        "charge": _optional(system, "tot_charge"),
        "tot_magnetization": magnetization * (not unset),
    }


def starting_moments(
    system: Mapping[str, Any], symbols: Sequence[str], kinds: Sequence[int]
) -> np.ndarray:
    """The moments (n, 3) in μB of atoms of these elements and species, which count from 1."""
    size, polar, azimuth = (
        np.array([_optional(system, f"{name}({kind})") for kind in kinds])
        for name in ("starting_magnetization", "angle1", "angle2")
    )
    size = size * bool(_optional(system, "nspin") > 1 or system.get("noncolin"))
    if abs(size).max() < 1:  # shares of the valence electrons; since pw.x 7.3, any more are moments
        columns = np.array([group(s) if s in readings(s) else 1 for s in symbols])
        size = size * (columns - 10 * (columns > 12))
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    return (
        size * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    ).T


def _cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for row in words(text.replace(",", " ").splitlines()):
        if heading := _CARD.match(" ".join(row)):
            name, rows = heading[1].lower(), []
            if name in cards and name.startswith(("atomic_pos", "cell")):
                raise KoopnetError(f"it has two {name.upper()} cards. Keep one.")
            cards[name] = heading[2].strip(" (){}").lower(), rows
        elif row[0][0] in "&/":
            rows = []
        else:
            rows.append(row)
    return cards


def _species(rows: Sequence[Sequence[str]]) -> dict[str, tuple[str, int, float]]:
    """Each label's element, its number from 1, and its mass."""
    species: dict[str, tuple[str, int, float]] = {}
    for label, *rest in rows:
        # pw.x takes the element from the pseudopotential, whose name most often has the symbol.
        parts = re.findall("[A-Za-z]+", file := " ".join(rest[1:2]))
        named = [symbol for symbol in readings(label) if symbol in map(str.capitalize, parts)]
        symbol, other = named[0] if named else element_of(label), element_of(file)
        if not named and other in readings(other):
            if symbol in readings(label):
                raise KoopnetError(
                    f"the species {label} has the pseudopotential {file}. Rename one."
                )
            symbol = other
        mass = 0.0
        with suppress(KoopnetError, IndexError):  # a placeholder does no harm
            mass = number(rest[0], "mass")
        species.setdefault(label, (symbol, len(species) + 1, mass))
    return species


def _celldm(system: Mapping[str, Any], ibrav: float) -> dict[int, float]:
    celldm = {index: _optional(system, f"celldm({index})") for index in range(1, 7)}
    if not _optional(system, "a"):
        return celldm
    if celldm[1]:
        raise KoopnetError("it gives both celldm(1) and A. Keep one.")
    return bravais.celldm_of(ibrav, {name: _optional(system, name) for name in _LENGTHS})


def _cell(system: Mapping[str, Any], card: Card | None, is_cp: bool) -> tuple[np.ndarray, float]:
    """The cell (3, 3) and the lattice parameter, in Å."""
    celldm = _celldm(system, ibrav := _optional(system, "ibrav"))
    alat = BOHR * celldm[1]
    if card is None:
        if ibrav == 0:
            raise KoopnetError("ibrav = 0 needs a CELL_PARAMETERS card")
        return bravais.primitive_cell(ibrav, celldm), alat
    # Old versions named the lattice's family here.
    unit = re.sub("^(cubic|hexagonal)$", "", card[0]) or ("alat" if alat and not is_cp else "bohr")
    if printed := re.fullmatch(r"alat\s*=\s*(\S+)", unit):  # as pw.x prints it after a relaxation
        unit, alat = "alat", alat or BOHR * number(printed[1], "alat")
    cell = triples([row[:3] for row in card[1]], "CELL_PARAMETERS", 3) * length_of(unit, alat)
    if ibrav and not np.allclose(cell, bravais.primitive_cell(ibrav, celldm), atol=1e-3):
        raise KoopnetError(f"ibrav = {ibrav:g} and CELL_PARAMETERS give two cells. Keep one.")
    return cell, alat or float(np.linalg.norm(cell[0]))


def _space_group(system: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The conventional cell and its operations."""
    settings = settings_of_number(count(system.get("space_group", 0), "space_group"))
    origin = f"{_optional(system, 'origin_choice') or 1:g}"
    axes = "R" if system.get("rhombohedral", True) else "H"
    groups = [group for group in settings if group.ext in (origin, axes, "\0")]
    if not groups:
        raise KoopnetError(f"origin_choice = {origin} must be 1 or 2")
    chosen, family = groups[0], groups[0].crystal_system_str()
    ibrav = 5 if chosen.ext in "RH" else _FAMILIES[family]
    if family == "monoclinic" and not system.get("uniqueb"):
        # With c as the unique axis, it takes B centring and b glides.
        wanted = chosen.hm.replace("C", "B").replace("c", "b").split()
        name = " ".join(wanted[index] for index in (0, 1, 3, 2))
        chosen, ibrav = next(group for group in groups if group.hm == name), 12
    cell = bravais.conventional_cell(ibrav, celldm := _celldm(system, ibrav))
    if ibrav == 5 and celldm[3] and not celldm[4]:
        raise KoopnetError("a rhombohedral group needs the rhombohedron's A and cosAB, and no C")
    if chosen.ext == "H":  # then only the positions are on hexagonal axes
        cell = _HEXAGONAL @ cell
    return cell, operations_of(chosen.operations())


def _optional(system: Mapping[str, Any], name: str) -> float:
    return number(system.get(name, 0), name)
