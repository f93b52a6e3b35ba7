"""Trajectories and structures, with the right atoms, cell and unit, or an error."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from koopnet.io.labels import NO_ATOM, masses_of, without_isotopes
from koopnet.io.md import binary, cp, gro, lammps, pdb, trr, xyz
from koopnet.io.md.cells import beside, read_cells
from koopnet.io.md.elements import symbols_of
from koopnet.io.md.frame import UNITS, Frame, Frames
from koopnet.io.md.selection import Selection, chosen_frames
from koopnet.io.structures import others, xdatcar
from koopnet.io.structures.formats import structure_splitter
from koopnet.io.text import stream_lines
from koopnet.runtime.errors import KoopnetError, blame, check_choice, warn
from koopnet.storage.files import PathLike, as_path, reading

_BY_SUFFIX = {".xyz": xyz, ".extxyz": xyz, ".ani": xyz, ".pdb": pdb, ".gro": gro, ".pos": cp}
_BY_CONTENT = {
    r"\A\s*ITEM:": lammps,
    r"^\s*(Direct|Cartesian)\s+configuration\s*=": xdatcar,
    r"^(ATOM  |HETATM).{20,}": pdb,
}


def read_trajectory(
    path: PathLike,
    frames: Selection = None,
    elements: Sequence[str] | Mapping[str, str] | None = None,
    length_unit: str | None = None,
    cells: PathLike | None = None,
    topology: PathLike | None = None,
) -> list[Atoms]:
    """The chosen frames in Å, each with its number from 0 in ``info["frame"]``.

    A total charge is kept in ``info["charge"]``, and moments as the initial magnetic moments.
    Isotopes keep their masses, and a code's input its functional in ``info["functional"]``.

    Args:
        path: XYZ, PDB, .gro, a LAMMPS dump, an XDATCAR, cp.x's .pos, XTC, TRR, DCD or NetCDF; a
            CIF or POSCAR; an input of pw.x, ``koopmans``, ABINIT or FHI-aims; a file of pymatgen
            or phonopy; or whatever else ASE reads. ``md.xyz@::100`` chooses frames too.
        frames: Such as ``"::100"``, ``-1`` or ``[0, 7]``. Only those are held in memory.
        elements: One for each numeric type or for each atom, or a mapping from names to elements.
        length_unit: ``angstrom``, ``bohr`` or ``nm``, if the file is not in its usual one.
        cells: A file of cells. CP2K's and cp.x's are found beside the trajectory.
        topology: A file with the same atoms, for a format that names no elements.
    """
    path, frames = _split_at_sign(as_path(path), frames)
    if length_unit is not None:
        check_choice("length_unit", length_unit := str(length_unit).lower(), UNITS)
    names = None if topology is None else _topology(as_path(topology))
    with reading(path, "trajectory"):
        try:
            chosen = list(chosen_frames(_splitter(path.absolute()), frames))
        except MemoryError:
            raise KoopnetError("damaged, or too large to hold. Choose fewer frames=.") from None
        images: list[Atoms] = []
        for index, frame in chosen:
            with blame(f"frame {index}" if images else path):
                images.append(_finished(frame, index, names, elements, length_unit, path))
    lacking = any(atoms.cell.rank == 0 for atoms in images)
    if source := as_path(cells) if cells is not None else beside(path) if lacking else None:
        found = read_cells(source, [(index, frame.step) for index, frame in chosen])
        for atoms, cell in zip(images, found, strict=True):
            atoms.cell, atoms.pbc = cell, True
    if dropped := len(chosen[0][1].atoms) - len(images[0]):
        warn(f"{path}: leaving out {dropped} virtual sites of the force field, which are no atoms")
    return images


def _split_at_sign(path: Path, frames: Selection) -> tuple[Path, Selection]:
    match = re.fullmatch(r"(.+)@([-\d:]+)", path.name)
    if not match or path.exists():
        return path, frames
    if frames is not None:
        raise KoopnetError(f"{path} chooses frames, and so does frames={frames}. Give one of them.")
    return path.with_name(match[1]), match[2]


def _splitter(path: Path) -> Callable[[], Frames]:
    name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name)
    suffix = Path(name).suffix.lower()
    if kind := re.search(r"-(vel|frc)-\d+\.\w+$", name):
        raise KoopnetError(f"is CP2K's -{kind[1]}- file, which holds no positions. Take -pos-.")
    if suffix in (".trr", *binary.SUFFIXES):
        return partial(trr.split if suffix == ".trr" else binary.split, path)
    try:
        start = "".join(itertools.islice(stream_lines(path), 1000))
    except (KoopnetError, UnicodeError):  # a binary format of ASE's
        start = ""
    by_content = (m for p, m in _BY_CONTENT.items() if re.search(p, start, re.I | re.M))
    module = next(by_content, _BY_SUFFIX.get(suffix))
    # The lines of atoms in FHI-aims and in mmCIF look like those of PDB.
    open_to_doubt = module is None or (module is pdb and suffix != ".pdb")
    if open_to_doubt and start and (split := structure_splitter(path, name, start)):
        return split
    if module is None:
        return partial(others.split, path, name, start)
    return lambda: module.split(stream_lines(path))


def _topology(path: Path) -> Frame:
    with reading(path, "topology"):
        if path.suffix.lower() in binary.TOPOLOGIES:
            return binary.read_topology(path)
        ((_, frame),) = chosen_frames(_splitter(path.absolute()), 0)
        return frame


def _finished(
    frame: Frame,
    index: int,
    topology: Frame | None,
    elements: Sequence[str] | Mapping[str, str] | None,
    length_unit: str | None,
    path: Path,
) -> Atoms:
    atoms = frame.atoms
    if len(atoms) == 0 or not np.isfinite([*atoms.positions, *atoms.cell.array]).all():
        raise KoopnetError("it has no atoms, or numbers that are not finite")
    if topology is not None and len(topology.atoms) != len(atoms):
        raise KoopnetError(f"it has {len(atoms)} atoms, and the topology {len(topology.atoms)}")
    named = frame if topology is None else replace(topology, atoms=topology.atoms.copy())
    symbols = symbols_of(
        named, elements, "cp.x's .pos" if ".pos" in path.suffixes else "this format"
    )
    results = getattr(atoms.calc, "results", {})
    for name in ("charges", "magmoms"):  # a calculator's results would not outlast the changes here
        if name in results and f"initial_{name}" not in atoms.arrays:
            atoms.new_array(f"initial_{name}", np.array(results[name]))
    if "magmom" in results:
        atoms.info["magmom"] = results["magmom"]
    atoms.calc, atoms.symbols = None, without_isotopes(symbols)
    atoms.set_masses(masses_of(symbols, atoms.arrays.get("masses")))
    atoms.info.pop("types", None)
    atoms.info["frame"] = index
    if length_unit is not None:
        scale = UNITS[length_unit] / frame.unit
        atoms.positions, atoms.cell = scale * atoms.positions, scale * atoms.cell.array
    if NO_ATOM not in symbols:
        return atoms
    if "initial_charges" in atoms.arrays:  # the virtual sites carry some of it
        atoms.info.setdefault("charge", float(atoms.get_initial_charges().sum()))
    return atoms[[symbol != NO_ATOM for symbol in symbols]]
