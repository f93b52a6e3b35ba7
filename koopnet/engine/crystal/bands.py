"""From a structure to its band structure, with the doubts that go with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers

from koopnet.core.devices import pick_device
from koopnet.core.errors import KoopnetError, collected_warnings, warn
from koopnet.core.grid import reciprocal, reduced
from koopnet.core.material import is_settled, narrowness
from koopnet.core.progress import progress, timed
from koopnet.engine.crystal.band_structure import BandStructure, interpolate_bands
from koopnet.engine.crystal.calculation import SPLIT, SYMPREC, Crystal, CrystalCalculation
from koopnet.engine.crystal.store import CrystalFolder
from koopnet.engine.elements import group
from koopnet.engine.settings import EngineSettings

_VACUUM = 7.0  # Å between two planes of atoms


def calculate_bands(
    atoms: Atoms,
    supercell: int | Sequence[int] | None = None,
    *,
    symprec: float = SYMPREC,
    split_eV: float | None = SPLIT,
    device: torch.device | str = "cpu",
    **settings: Any,
) -> BandStructure:
    """A crystal's KI and DFT band structure, from the built-in engine.

    Args:
        atoms: Any cell of the crystal. It is left as it is.
        supercell: The repeats of the primitive cell, which are also the mesh of k-points. By
            default, enough for the gap to settle.
        symprec: How far an atom may be from its symmetric place, in Å.
        split_eV: Valence bands that lie further apart get Wannier functions of their own.
        device: Where the response is computed.
        **settings: Any of the ``engine`` settings that ``koopnet bands --help`` lists.
    """
    if not isinstance(atoms, Atoms):
        raise KoopnetError(f"calculate_bands takes one ase.Atoms, not a {type(atoms).__name__}")
    engine = EngineSettings.named({"screening": "gradient"} | settings)
    crystal = Crystal.build(atoms, engine, supercell, symprec, split_eV)
    for doubt in limits_of(crystal):
        warn(doubt)
    bands = solve_bands(crystal, engine, pick_device(str(device)))
    for doubt in bands.record.doubts:
        warn(doubt)
    return bands


def solve_bands(
    crystal: Crystal,
    settings: EngineSettings,
    device: torch.device,
    folder: CrystalFolder | None = None,
) -> BandStructure:
    """Each step is saved to the ``folder``, and not taken again. Warnings go into the record."""
    if folder and (bands := folder.bands()):
        return bands

    def keep(doubts: Sequence[str]) -> None:
        unique = tuple(dict.fromkeys([*calculation.record.doubts, *doubts]))
        calculation.record = replace(calculation.record, doubts=unique, seconds=calculation.seconds)
        if folder:
            folder.save(calculation.record)

    with collected_warnings() as doubts:
        calculation = CrystalCalculation(
            crystal, settings, device, folder.record() if folder else None
        )
    keep(doubts)
    for orbital in progress(calculation.missing(), "Screening"):
        with collected_warnings() as doubts:
            calculation.screen(orbital)
        keep(doubts)
    with timed(calculation.seconds, "bands"):
        bands = interpolate_bands(calculation)
    keep([])
    if folder:
        folder.save(bands)
    return replace(bands, record=calculation.record)


def limits_of(crystal: Crystal) -> list[str]:
    """What keeps this calculation's gap from being the material's."""
    atoms, doubts = crystal.system.atoms, []
    if not is_settled(whole := crystal.system.repeated(crystal.supercell).atoms):
        doubts.append(f"{narrowness('supercell', whole)} Leave supercell unset.")
    if heavy := sorted({s for s in atoms.symbols if atomic_numbers[s] > 48 and group(s) > 5}):
        doubts.append(
            f"there is no spin-orbit coupling. With {' and '.join(heavy)}, that can narrow the gap "
            "by some tenths of an eV, and with Tl, Pb or Bi by over 1 eV."
        )
    normals = reciprocal(reduced(torch.tensor(atoms.cell.array))).numpy() / (2 * np.pi)
    heights = np.sort(atoms.positions @ normals.T % 1, axis=0)
    spaces = np.diff(heights, axis=0, append=heights[:1] + 1) / np.linalg.norm(normals, axis=1)
    if spaces.max() > _VACUUM:
        doubts.append(
            f"the cell holds {spaces.max():.0f} Å of vacuum. The gap is that of this periodic "
            "stack, and a lone layer's or wire's is wider."
        )
    return doubts
