"""CIF and magnetic CIF. Each block that has atoms is a frame."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from koopnet.io.md.frame import Frame, Frames, only
from koopnet.io.structures.cif_contents import (
    check_formula,
    check_hydrogens,
    formula_of,
    stated_sizes,
    symbols_of,
)
from koopnet.io.structures.cif_symmetry import whole_cell
from koopnet.io.structures.cif_text import Block, blocks_of
from koopnet.io.structures.sites import Sites
from koopnet.io.structures.values import cell_of, frame_of, nuclide_of, partly_occupied
from koopnet.runtime.errors import KoopnetError

_NAMES = "_atom_site_label", "_atom_site_type_symbol"
_FULL = 0.01  # by which an occupancy may differ from 1
_MISPRINT = 0.03  # of the cell's volume

T = TypeVar("T")


def split(lines: Iterable[str]) -> Frames:
    blocks = [block for block in blocks_of(lines) if block.column(*_NAMES)]
    if not blocks:
        raise KoopnetError("it lists no atoms: there is no _atom_site_label or _type_symbol")
    if len(blocks) == 1:
        yield only(_parse(blocks[0]))
    else:
        yield from (partial(_parse, block) for block in blocks)


def _parse(block: Block) -> Frame:
    if block.number("_cell_modulation_dimension", 0) or block.column("_cell_wave_vector_x"):
        raise KoopnetError("it is a modulated structure, which has no unit cell")
    labels, formula = block.column(*_NAMES), formula_of(block)
    types = _beside(labels, block.column("_atom_site_type_symbol"), "")
    real = _real_sites(block, labels)
    symbols = np.array(symbols_of(types, labels, formula))[real].tolist()
    names = np.array(labels)[real].tolist()
    heavy = {
        name
        for name, kind in zip(labels, types, strict=True)
        if "D" in map(nuclide_of, (name, kind))
    }

    def nuclides(sites: Sequence[str], elements: Sequence[str]) -> list[str]:
        return ["D" if s == "H" and n in heavy else s for n, s in zip(sites, elements, strict=True)]

    if not block.column("_atom_site_fract_x") and not block.column("_cell_length_a"):
        return frame_of(
            nuclides(names, symbols), _vectors(block, labels, "_atom_site_cartn_")[real], None
        )
    cell = _cell(block)
    if block.column("_atom_site_cartn_x") and not block.column("_atom_site_fract_x"):
        fractions = _vectors(block, labels, "_atom_site_cartn_") @ np.linalg.inv(cell)
    else:
        fractions = _vectors(block, labels, "_atom_site_fract_")
    sites = Sites(cell, names, symbols, fractions[real], _moments(block, labels, cell)[real])

    def check(whole: Sites) -> None:
        check_formula(whole.symbols, formula)
        check_hydrogens(block, [*names, *types], whole.symbols)

    whole = whole_cell(block, sites, check, stated_sizes(block, formula))
    return frame_of(
        nuclides(whole.labels, whole.symbols), whole.fractions @ cell, cell, whole.moments
    )


def _beside(labels: list[str], column: list[T], default: T) -> list[T]:
    if column and len(column) != len(labels):
        raise KoopnetError("the columns of its atoms do not stand in one loop")
    return column or [default] * len(labels)


def _real_sites(block: Block, labels: list[str]) -> np.ndarray:
    """A mask (n,) that is false for sites that are empty or only mark a place."""
    shares = np.array(_beside(labels, block.numbers("_atom_site_occupancy", 1), 1.0))
    flags = _beside(labels, block.column("_atom_site_calc_flag"), "")
    real = (shares != 0) & (np.char.lower(flags) != "dum")
    for index in np.flatnonzero(real & (abs(shares - 1) > _FULL)):
        raise partly_occupied(f"the site {labels[index]}", shares[index])
    if not real.any():
        raise KoopnetError("all of its sites have an occupancy of zero, or are dummies")
    return real


def _cell(block: Block) -> np.ndarray:
    lengths = [block.number(f"_cell_length_{axis}") for axis in "abc"]
    angles = [block.number(f"_cell_angle_{name}", 90) for name in ("alpha", "beta", "gamma")]
    cell = cell_of(lengths, angles)
    volume, stated = np.linalg.det(cell), block.number("_cell_volume", 0)
    if stated > 1 and abs(volume / stated - 1) > _MISPRINT:
        raise KoopnetError(
            f"its cell's lengths and angles give {volume:.1f} Å³, but _cell_volume is {stated:g}. "
            "One of them is missing or mistyped."
        )
    return cell


def _vectors(
    block: Block, labels: list[str], prefix: str, default: float | None = None
) -> np.ndarray:
    """The vectors (n, 3) from the columns that end in x, y and z."""
    for axis in "xyz":
        if not block.column(prefix + axis) and default is None:
            raise KoopnetError(f"its atoms have no {prefix}{axis}")
    columns = [_beside(labels, block.numbers(prefix + axis, default), 0.0) for axis in "xyz"]
    return np.array(columns).T


def _moments(block: Block, labels: list[str], cell: np.ndarray) -> np.ndarray:
    """The Cartesian moments, (n, 3) in μB."""
    prefix, moments = "_atom_site_moment_", np.zeros((len(labels), 3))
    if not (owners := block.column(prefix + "label")):
        return moments
    axes = cell / np.linalg.norm(cell, axis=1, keepdims=True)
    size, polar, azimuth = (
        np.array(_beside(owners, block.numbers(f"{prefix}spherical_{name}", 0), 0.0))
        for name in ("modulus", "polar", "azimuthal")
    )
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    directions = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    forms = (
        _vectors(block, owners, prefix + "crystalaxis_", 0) @ axes,
        _vectors(block, owners, prefix + "cartn_", 0),
        (size * directions).T,
    )
    for owner, moment in zip(owners, next(filter(np.any, forms), forms[0]), strict=True):
        if owner not in labels:
            raise KoopnetError(f"it gives a magnetic moment to {owner}, which is not a site")
        moments[np.array(labels) == owner] = moment
    return moments
