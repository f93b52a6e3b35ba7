"""A user's phonons, from the files that phonopy writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from phonopy import Phonopy, file_IO
from phonopy.cui.load_helper import read_force_constants_from_hdf5
from phonopy.harmonic.force_constants import compact_fc_to_full_fc
from phonopy.interface.calculator import calculator_info
from phonopy.interface.phonopy_yaml import load_phonopy_yaml
from phonopy.physical_units import get_calculator_physical_units
from phonopy.structure.dataset import forces_in_dataset

from koopnet.engine.system.system import System
from koopnet.io.koopmans_settings import block_of
from koopnet.io.text import read_text
from koopnet.io.yaml_text import load_yaml
from koopnet.numerics.grid import short_distances
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import reading
from koopnet.thermal.phonons.modes import Phonons, as_atoms, new_phonopy, quiet_phonopy
from koopnet.thermal.sites import match

_ELSEWHERE = 0.05  # of the atoms' spacing
_SYMPREC = 1e-5  # phonopy's default


def read_phonons(path: Path, crystal: System, masses: np.ndarray | None = None) -> Phonons:
    """Turned into the crystal's own cell and axes, and into eV and Å.

    The ``masses`` of the crystal's atoms replace the file's wherever they are not the usual ones.
    """
    with reading(path, "phonopy file"), quiet_phonopy():
        return adopted(_load(path), crystal, masses)


@quiet_phonopy()
def adopted(theirs: Phonopy, crystal: System, masses: np.ndarray | None = None) -> Phonons:
    """The phonons of a user's phonopy object, which has its force constants."""
    if theirs.force_constants is None:
        raise KoopnetError("the phonons have no force constants")
    units, ours = (get_calculator_physical_units(name) for name in (theirs.calculator, None))
    supercell = as_atoms(theirs.supercell)
    supercell.set_cell(units.distance_to_A * supercell.cell.array, scale_atoms=True)
    found = match(supercell, crystal)
    if found.distance > _ELSEWHERE:
        raise KoopnetError("its atoms are not on the sites of the structure")
    primitive, first_cell = crystal.atoms.copy(), found.order[: len(crystal.atoms)].numpy()
    usual = primitive.get_masses()
    masses = usual if masses is None else masses
    primitive.set_masses(
        np.where(np.isclose(masses, usual), supercell.get_masses()[first_cell], masses)
    )
    phonopy, rotation = new_phonopy(primitive, found.tiling), found.rotation.numpy()

    cell = torch.tensor(phonopy.supercell.cell)
    sites = torch.tensor(found.tiling.of(primitive).positions) @ cell.inverse()
    places = short_distances(torch.tensor(phonopy.supercell.scaled_positions), sites, cell)
    order, constants = found.order[places.argmin(1)].numpy(), theirs.force_constants
    if len(constants) < len(supercell):
        constants = compact_fc_to_full_fc(theirs.primitive, constants)
    if not np.isfinite(constants).all():
        raise KoopnetError("its force constants are not finite")
    scale = (units.factor / ours.factor) ** 2
    phonopy.force_constants = scale * rotation.T @ constants[order][:, order] @ rotation
    phonopy.symmetrize_force_constants()
    phonons = Phonons(phonopy)
    if (nac := theirs.nac_params) is not None:
        own = [
            theirs.primitive.p2p_map[theirs.primitive.s2p_map[atom]] for atom in first_cell.tolist()
        ]
        tensors = np.array(nac["born"])[own], np.array(nac["dielectric"])
        charges, dielectric = (torch.tensor(rotation.T @ tensor @ rotation) for tensor in tensors)
        phonons.set_born(charges, dielectric, nac.get("method"))
    return phonons


def _load(path: Path) -> Phonopy:
    """Not by ``phonopy.load``, which runs code in the YAML and reads files where it is called."""
    content = load_yaml(path)
    if not isinstance(content, dict) or "unit_cell" not in content:
        raise KoopnetError("not a phonopy file. Give phonopy_params.yaml, or phonopy_disp.yaml.")
    header = block_of(content, "phonopy")
    calculator = _calculator(header.get("calculator"), content.pop("physical_unit", {}))
    data: Any = load_phonopy_yaml(content)
    symprec = float(header.get("symmetry_tolerance", _SYMPREC))
    repeats = np.eye(3, dtype=int) if data.supercell_matrix is None else data.supercell_matrix
    cell, matrix = (
        data.unitcell,
        np.eye(3) if data.primitive_matrix is None else data.primitive_matrix,
    )
    if data.supercell is not None:  # whose order the forces have, and versions differ in
        cell, repeats, matrix = (
            data.supercell,
            np.eye(3, dtype=int),
            np.linalg.solve(repeats, matrix),
        )
    phonopy = Phonopy(cell, repeats, matrix, symprec=symprec, calculator=calculator)

    nac = data.nac_params
    if nac is None and (born := path.with_name("BORN")).exists():
        with reading(born, "file of Born charges"):
            nac = file_IO.parse_BORN_from_strings(read_text(born), phonopy.primitive, symprec)
    if nac is not None:
        stated = block_of(header, "configuration").get("nac_method", "gonze")
        # Only the tensors are used, which have no unit.
        phonopy.nac_params = {"method": str(stated).lower()} | nac | {"factor": 1.0}
    if data.force_constants is not None:
        phonopy.force_constants = data.force_constants
    elif forces_in_dataset(data.dataset):
        _fit(phonopy, data.dataset)
    else:
        _read_beside(path, phonopy)
    return phonopy


def _calculator(stated: str | None, units: Mapping[str, str]) -> str | None:
    """The code whose units the file has. Old versions spell those otherwise, or name no code."""

    def fits(name: str | None) -> bool:
        own = get_calculator_physical_units(name)
        pairs = [(key, getattr(own, f"{key}_unit")) for key in ("length", "force_constants")]
        return all(str(units.get(key, unit)).lower() == unit.lower() for key, unit in pairs)

    for name in [stated] if stated else [None, *calculator_info]:
        if fits(name):
            return name
    raise KoopnetError(f"its physical_unit does not suit its calculator, {stated or 'VASP'}")


def _read_beside(path: Path, phonopy: Phonopy) -> None:
    """The force constants, from the first of the files that ``phonopy.load`` would take."""
    names = "FORCE_CONSTANTS", "force_constants.hdf5", "FORCE_SETS"
    file = next((file for file in map(path.with_name, names) if file.exists()), None)
    if file is None:
        raise KoopnetError(f"it has no forces, and no {' or '.join(names)} lies beside it")
    own = phonopy.primitive.p2s_map
    with reading(file, "file of forces or force constants"):
        if file.name == "FORCE_SETS":
            size = len(phonopy.supercell)
            _fit(phonopy, file_IO.parse_FORCE_SETS_from_strings(read_text(file), natom=size))
        elif file.suffix:
            phonopy.force_constants = read_force_constants_from_hdf5(file, own, phonopy.calculator)
        else:
            phonopy.force_constants = file_IO.parse_FORCE_CONSTANTS(file, p2s_map=own)


def _fit(phonopy: Phonopy, dataset: Any) -> None:
    if dataset is None:
        raise KoopnetError(f"it is not for the supercell's {len(phonopy.supercell)} atoms")
    phonopy.dataset = dataset
    phonopy.produce_force_constants(fc_calculator=None if "first_atoms" in dataset else "symfc")
