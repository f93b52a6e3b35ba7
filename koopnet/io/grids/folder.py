"""A folder of cube or XSF files as a snapshot: one total density, and the orbitals."""

import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.densities import LazySequence
from koopnet.core.field import Field
from koopnet.core.snapshot import Snapshot, Unfinished
from koopnet.io.folders import hash_files, natural_key
from koopnet.io.grids.fields import SUFFIXES, plain_suffix, read_field, read_fields
from koopnet.io.grids.manifest import NAME, Manifest, find_manifest, read_manifest
from koopnet.io.grids.regrid import onto_cell
from koopnet.numerics.grid import volume
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError, blame, warn
from koopnet.runtime.limits import check_orbital_count

_WANNIER_PLOT = re.compile(r"(.+)_(\d{5})\.\w+(\.gz)?", re.IGNORECASE)
_TO_ANGSTROM = {"bohr": BOHR**-3, "angstrom": 1.0}


def grid_files(folder: Path) -> list[Path]:
    with blame(folder):
        found = [p for p in folder.iterdir() if plain_suffix(p) in SUFFIXES and p.name[0] != "."]
    return sorted(found, key=natural_key)


def is_grid_folder(folder: Path) -> bool:
    return bool(grid_files(folder) or find_manifest(folder))


def read_snapshot(folder: Path) -> Snapshot | Unfinished:
    manifest = read_manifest(folder)
    with blame(folder):
        total_file, files = _assign_files(folder, manifest)
    if total_file is None or not files:
        return Unfinished(folder.name, f"it has no {'total density' if files else 'orbital files'}")

    read = partial(read_field, length_unit=manifest.length_unit)
    total = read(total_file)
    atoms, shape = _geometry(total, total_file)
    cell = torch.tensor(atoms.cell.array)
    # Only a lone file may hold several orbitals, so that nothing else has to be read here.
    count = len(files) if len(files) > 1 else len(read_fields(files[0], manifest.length_unit))
    check_orbital_count(count)
    occupied = [True] * count if manifest.occupied is None else manifest.occupied
    electrons = sum(occupied) * (1 if any(manifest.spin or []) else 2)
    scale = _density_scale(total, cell, electrons, manifest, total_file)

    def orbital(index: int) -> Tensor:
        path = files[index % len(files)]
        field = read(path, None if len(files) > 1 else index)
        with blame(path):
            return _orbital_density(field, cell, shape, manifest.quantity)

    def total_density() -> Tensor:
        return scale * _onto_own_cell(read(total_file), cell, shape)

    return Snapshot(
        folder.name,
        atoms,
        total_density,
        LazySequence(orbital, count),
        occupied,
        spin=manifest.spin,
        alphas=manifest.alphas,
        computed=manifest.computed,
        convention=manifest.convention(),
        hamiltonian=manifest.hamiltonian,
        source=manifest.source or "unknown",
        fingerprint=lambda: json.dumps(
            [hash_files([total_file, *files]), scale, manifest.quantity, manifest.length_unit]
        ),
    )


def _assign_files(folder: Path, manifest: Manifest) -> tuple[Path | None, list[Path]]:
    """Unless the manifest says otherwise, Wannier90's ``NAME_00001`` files are the orbitals."""
    found = grid_files(folder)
    named = folder / manifest.total_density if manifest.total_density else None
    orbitals = [folder / name for name in manifest.orbitals]
    if not orbitals:
        plots = {
            p: match for p in found if p != named and (match := _WANNIER_PLOT.fullmatch(p.name))
        }
        if len({(match[1].lower(), plain_suffix(p)) for p, match in plots.items()}) > 1:
            raise KoopnetError(f"several sets of plots. List the 'orbitals', in order, in {NAME}.")
        indices = [int(match[2]) for match in plots.values()]
        if indices != list(range(1, len(plots) + 1)):
            raise KoopnetError(
                f"the plots are numbered {indices}: one is missing or stands twice. "
                f"If that is intended, list the 'orbitals' in {NAME}."
            )
        orbitals = list(plots) or [path for path in found if named and path != named]
    others = [named] if named else [path for path in found if path not in orbitals]
    if len(others) > 1:
        raise KoopnetError(
            f"{others[0].name} and {others[1].name} could each be the total density. "
            f"Name the 'total_density' in {NAME}."
        )
    return (others[0] if others else None), orbitals


def _geometry(total: Field, path: Path) -> tuple[Atoms, tuple[int, ...]]:
    """The cell is the crystal's if the file gives one, and otherwise the density's box."""
    atoms = total.atoms.copy()
    if atoms.cell.rank < 3:
        atoms.cell, atoms.pbc = total.cell.numpy(), True
    repeats = total.cell.numpy() @ np.linalg.inv(atoms.cell)
    counts = np.diag(repeats).round()
    if counts.min() < 1 or not np.allclose(repeats, np.diag(counts), atol=1e-3):
        raise KoopnetError(f"{path}: the total density must fill the cell, or a multiple of it")
    return atoms, tuple(round(n / k) for n, k in zip(total.values.shape, counts, strict=True))


def _onto_own_cell(total: Field, cell: Tensor, shape: tuple[int, ...]) -> Tensor:
    # A periodic density over a supercell is the same cell several times, not a tail to be added.
    return onto_cell(total, cell, shape) / (volume(total.cell) / volume(cell)).round()


def _density_scale(
    total: Field, cell: Tensor, electrons: int, manifest: Manifest, path: Path
) -> float:
    """The factor to Å⁻³. The units differ 6.7-fold, so the electron count tells them apart."""
    integral = float(total.values.mean() * volume(cell))
    charges = {unit: integral * scale for unit, scale in _TO_ANGSTROM.items()}
    if manifest.density_unit != "auto":
        charges = {manifest.density_unit: charges[manifest.density_unit]}
    fitting = [
        unit for unit, charge in charges.items() if abs(charge - electrons) < 0.02 * electrons
    ]
    if not fitting:
        # If only some orbitals were plotted, the charge is still whole, and at most the nuclei's.
        most = total.atoms.numbers.sum() + 2.5 if len(total.atoms) else np.inf
        fitting = [u for u, q in charges.items() if 0.5 < q < most and abs(q - round(q)) < 0.02]
        if len(fitting) != 1 and manifest.density_unit == "auto":
            found = " or ".join(f"{charge:.4g} in {unit}⁻³" for unit, charge in charges.items())
            raise KoopnetError(
                f"{path}: its unit is ambiguous, as it holds {found}, for {electrons} electrons in "
                f"occupied orbitals. Give 'occupied' and 'density_unit' in {NAME}."
            )
        fitting = fitting or [manifest.density_unit]
        warn(
            f"{path} holds {charges[fitting[0]]:.4g} electrons, and the occupied orbitals "
            f"{electrons}. If some are empty or of one spin, say so in {NAME}."
        )
    return _TO_ANGSTROM[fitting[0]]


def _orbital_density(field: Field, cell: Tensor, shape: tuple[int, ...], quantity: str) -> Tensor:
    """Normalized to 1, provided that some convention has it close to 1 already."""
    values, size = field.values, float(volume(cell))
    voxel = float(volume(field.cell)) / values.numel()
    norms = {  # in Å⁻³, in bohr⁻³, and as Wannier90 scales an amplitude
        "amplitude": [float(values.square().sum()) * voxel * k for k in (1, BOHR**-3, 1 / size)],
        "density": [float(values.sum()) * voxel * k for k in (1, BOHR**-3)],
    }
    if quantity != "auto":
        norms = {quantity: norms[quantity]}
    elif values.min() < -0.02 * values.max():
        del norms["density"]
    errors = {kind: min(abs(norm - 1) for norm in options) for kind, options in norms.items()}
    kind = min(errors, key=errors.__getitem__)
    if errors[kind] > 0.1:
        raise KoopnetError(
            f"the orbital does not integrate to 1 in any usual unit (off by {errors[kind]:.0%}). "
            "Is it cropped too tightly, or not an orbital?"
        )
    if len(errors) == 2 and max(errors.values()) < max(0.02, 3 * errors[kind]):
        raise KoopnetError(f"could be an amplitude or a density. Give the 'quantity' in {NAME}.")
    density = onto_cell(
        replace(field, values=values.square() if kind == "amplitude" else values), cell, shape
    )
    return density / (density.mean() * size)
