"""From a structure to its band structure, with the doubts that go with it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers
from torch import Tensor

from koopnet.core.material import is_settled, narrowness
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.checks import check_character, check_nuclei
from koopnet.engine.bands.learning import Estimate, check_tolerance, settled_tolerance
from koopnet.engine.bands.zone_scan import scan_zone
from koopnet.engine.calculation import Calculation
from koopnet.engine.cost import within_memory
from koopnet.engine.preparation import SYMPREC, prepare_crystal
from koopnet.engine.record import Record
from koopnet.engine.revisions import settled_split
from koopnet.engine.scf.checks import check_spins
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.elements import group
from koopnet.engine.system.system import System
from koopnet.numerics.grid import reciprocal, reduced
from koopnet.runtime.cores import cores
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import KoopnetError, collected_warnings, warn
from koopnet.runtime.progress import note, progress, timed

_VACUUM = 7.0  # Å between two planes of atoms
_AT_ONCE = 2  # labels; not one for each core, or the result would depend on the machine


def calculate_bands(
    atoms: Atoms,
    supercell: int | Sequence[int] | None = None,
    *,
    symprec: float = SYMPREC,
    split_eV: float | str | None = "auto",
    spin_orbit: bool | str = "auto",
    tolerance_meV: float | None = None,
    device: torch.device | str = "cpu",
    **settings: Any,
) -> BandStructure:
    """A crystal's KI and DFT band structure, from the built-in engine.

    Args:
        atoms: Any cell of the crystal. It is left as it is. Initial magnetic moments make the
            calculation spin-polarized.
        supercell: The repeats of the primitive cell, which are also the mesh of k-points. By
            default, enough for the gap to settle.
        symprec: How far an atom may be from its symmetric place, in Å.
        split_eV: Valence bands that lie further apart get Wannier functions of their own. By
            default they do so only in ``revision=2``.
        spin_orbit: Whether the bands get spin-orbit coupling. With ``auto`` they do if an element
            is heavy enough for it to move the gap by 20 meV.
        tolerance_meV: Orbitals are screened until the rest can be predicted, with no more than this
            error in the gap and in the mean level. With 0, all are screened. By default it is 5
            in a closed shell with over 16 inequivalent orbitals, and otherwise 0.
        device: Where the response is computed.
        **settings: Any of the ``engine`` settings that ``koopnet bands --help`` lists.
    """
    if not isinstance(atoms, Atoms):
        raise KoopnetError(f"calculate_bands takes one ase.Atoms, not a {type(atoms).__name__}")
    engine = EngineSettings.named({"spin_orbit": spin_orbit} | settings, atoms)
    split = settled_split(split_eV, engine)
    check_tolerance(tolerance_meV)
    crystal = prepare_crystal(atoms, engine, supercell, symprec)
    for doubt in limits_of(crystal):
        warn(doubt)
    with within_memory(crystal, engine):
        options = split, pick_device(str(device))
        bands = solve_bands(crystal, engine, *options, tolerance_meV=tolerance_meV)
    for doubt in bands.record.doubts:
        warn(doubt)
    return bands


def solve_bands(
    crystal: System,
    settings: EngineSettings,
    split_eV: float | None,
    device: torch.device,
    earlier: Record | None = None,
    save: Callable[[Record], None] = lambda record: None,
    tolerance_meV: float | None = None,
) -> BandStructure:
    """It goes on from an ``earlier`` record, and saves each step. Warnings go into the record."""

    def keep(record: Record, doubts: Sequence[str]) -> Record:
        calculation.record = replace(record.with_doubts(doubts), seconds=dict(calculation.seconds))
        save(calculation.record)
        return calculation.record

    def step(compute: Callable[[list[int]], Record], orbitals: list[int]) -> Record:
        with collected_warnings() as doubts:
            record = compute(orbitals)
        return keep(record, doubts)

    earlier = earlier and replace(earlier, alphas=earlier.labels, errors=None)
    with collected_warnings() as doubts:
        calculation = Calculation(crystal, settings, device, earlier, split_eV=split_eV)
        record = calculation.run(label=False)
    record = keep(record, doubts)
    if tolerance := settled_tolerance(tolerance_meV, record):
        lacking = ~record.response.uncoupled.flatten(1).any(1)
        for orbitals in progress(_batches(record, lacking), "Uncoupled response"):
            record = step(calculation.probe, orbitals)
        while wanted := (estimate := Estimate(record)).wanted(tolerance, _AT_ONCE):
            record = step(calculation.run, wanted)
            note(f"Screening: {record.n_screened} orbitals so far")
        record = estimate.record
    for orbitals in progress(_batches(record, record.alphas.isnan()), "Screening"):
        record = step(calculation.run, orbitals)
    with timed(calculation.seconds, "bands"), collected_warnings() as doubts:
        bands = _scanned(calculation, record)
    return bands.with_record(keep(record, doubts))


def _batches(record: Record, wanted: Tensor) -> list[list[int]]:
    """The representatives of the ``wanted`` orbitals, one for each core at a time."""
    orbitals = record.representatives[wanted].unique().tolist()
    return [orbitals[start : start + cores()] for start in range(0, len(orbitals), cores())]


def _scanned(calculation: Calculation, record: Record) -> BandStructure:
    system, spins = record.system, list[BandStructure]()
    for ground, orbitals, own in zip(
        calculation.grounds, calculation.channels, record.channels, strict=True
    ):
        if not (spins and record.reversed and system.flips):
            spins.append(scan_zone(ground, orbitals, own))
        elif system.spins_coincide:
            spins.append(spins[0].with_record(own))
        else:  # an altermagnet, whose spins have the same levels at different k-points
            images = spins[0].edge_points @ system.flips.rotations[0]
            spins.append(scan_zone(ground, orbitals, own, images - images.round()))
    for method in (0, 1) if system.polarized else ():
        check_spins(system, [own.edges[method].tolist() for own in spins])
    bands = BandStructure.of_spins(record, spins)
    check_nuclei(system, bands.gap)
    if not record.magnetic:  # whose error bar is that of such edges
        check_character(bands.shells, bands.edge_character)
    return bands


def limits_of(crystal: System, setting: str = "supercell") -> list[str]:
    """What keeps this gap from being the material's. The ``setting`` chose the k-points."""
    atoms, doubts = crystal.atoms, []
    if not is_settled(whole := crystal.whole.atoms):
        doubts.append(f"{narrowness('supercell', whole)} Leave {setting} unset.")
    heavy = sorted({s for s in atoms.symbols if atomic_numbers[s] > 48 and group(s) > 5})
    if heavy and not crystal.spin_orbit:
        reason = ", since it cannot go with spin polarization" * crystal.polarized
        doubts.append(
            f"spin-orbit coupling is off{reason}. With {' and '.join(heavy)}, that can narrow "
            "the gap by some tenths of an eV, and with Tl, Pb or Bi by over 1 eV."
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
