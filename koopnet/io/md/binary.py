"""XTC, DCD and NetCDF through MDTraj. They name no elements."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from koopnet.io.md.frame import Frame, Frames, cut_short
from koopnet.runtime.errors import KoopnetError

SUFFIXES = (".xtc", ".dcd", ".nc", ".ncdf", ".netcdf")
TOPOLOGIES = (".psf", ".prmtop", ".parm7")


def split(path: Path) -> Frames:
    mdtraj = _mdtraj(path)
    with mdtraj.open(str(path)) as file:
        for index in range(len(file)):
            yield partial(_read, file, index)


def read_topology(path: Path) -> Frame:
    """AMBER's files have atomic numbers. In CHARMM's, MDTraj would guess them from the names."""
    sites = list(_mdtraj(path).load_topology(str(path)).atoms)
    name: Callable[[Any], str] = (
        (lambda site: site.name)
        if path.suffix.lower() == ".psf"
        else (lambda site: site.element.symbol if site.element.number else "EP")
    )
    residues = [(site.residue.index, site.residue.name) for site in sites]
    return Frame(Atoms(len(sites) * "X"), list(map(name, sites)), residues)


def _read(file: Any, index: int) -> Frame:
    from mdtraj.utils import lengths_and_angles_to_box_vectors

    file.seek(index)
    positions, *rest = file.read(n_frames=1)
    if len(positions) == 0:
        cut_short()
    unit = 10.0 if file.distance_unit == "nanometers" else 1.0
    atoms = Atoms(positions=unit * positions[0].astype(float))
    if unit == 10:  # GROMACS: the time, the step and the box
        cell = None if rest[2] is None else rest[2][0]
    else:
        lengths, angles = rest[-2:]
        whole = lengths is not None and lengths.all()
        cell = lengths_and_angles_to_box_vectors(*lengths[0], *angles[0]) if whole else None
    if cell is not None:
        atoms.cell = unit * np.array(cell, dtype=float)
        atoms.pbc = atoms.cell.rank == 3
    return Frame(atoms, [""] * len(atoms), unit=unit)


def _mdtraj(path: Path) -> Any:
    try:
        import mdtraj
    except ImportError:
        raise KoopnetError(
            f"{path.suffix} files need MDTraj: install koopnet's 'md' extra"
        ) from None
    return mdtraj
