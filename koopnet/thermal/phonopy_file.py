"""A user's phonons, from the files that phonopy writes."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from phonopy import Phonopy, file_IO
from phonopy.harmonic.force_constants import compact_fc_to_full_fc
from phonopy.interface.phonopy_yaml import load_phonopy_yaml
from phonopy.physical_units import get_calculator_physical_units
from phonopy.structure.dataset import forces_in_dataset

from koopnet.core.errors import KoopnetError
from koopnet.core.files import reading
from koopnet.core.grid import short_distances
from koopnet.engine.system.system import System
from koopnet.io.text import read_text
from koopnet.thermal.phonons import Phonons, as_atoms, new_phonopy
from koopnet.thermal.sites import match

_ELSEWHERE = 0.05  # of the atoms' spacing


def read_phonons(path: Path, crystal: System) -> Phonons:
    """Turned into the crystal's own cell and axes, and into eV and Å."""
    with reading(path, "phonopy file"):
        return adopted(_load(path), crystal)


def adopted(theirs: Phonopy, crystal: System) -> Phonons:
    """The same from an object, which has its force constants."""
    if theirs.force_constants is None:
        raise KoopnetError("the phonons have no force constants")
    units, ours = (get_calculator_physical_units(name) for name in (theirs.calculator, None))
    supercell = as_atoms(theirs.supercell)
    supercell.set_cell(units.distance_to_A * supercell.cell.array, scale_atoms=True)
    found = match(supercell, crystal)
    if found.distance > _ELSEWHERE:
        raise KoopnetError("its atoms are not on the sites of the structure")
    primitive, first_cell = crystal.atoms.copy(), found.order[: len(crystal.atoms)].numpy()
    primitive.set_masses(supercell.get_masses()[first_cell])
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
        phonons.set_born(*(torch.tensor(rotation.T @ tensor @ rotation) for tensor in tensors))
    return phonons


def _load(path: Path) -> Phonopy:
    """Not by ``phonopy.load``, which runs code in the YAML and reads files where it is called."""
    content = yaml.load(read_text(path), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if not isinstance(content, dict) or "unit_cell" not in content:
        raise KoopnetError("not a phonopy file. Give phonopy_params.yaml, or phonopy_disp.yaml.")
    data: Any = load_phonopy_yaml(content)
    beside = {file.name: file for file in path.parent.iterdir()}
    matrix: Any = "P" if data.primitive_matrix is None else data.primitive_matrix
    phonopy = Phonopy(data.unitcell, data.supercell_matrix, matrix, calculator=data.calculator)
    nac = data.nac_params
    if nac is None and (born := beside.get("BORN")):
        with reading(born, "file of Born charges"):
            nac = file_IO.parse_BORN_from_strings(read_text(born), phonopy.primitive)
    if nac is not None:
        phonopy.nac_params = nac | {"factor": 1.0}  # only the tensors are used, which have no unit
    dataset = data.dataset if forces_in_dataset(data.dataset) else None
    if data.force_constants is None and dataset is None and (sets := beside.get("FORCE_SETS")):
        with reading(sets, "file of forces"):
            dataset = file_IO.parse_FORCE_SETS_from_strings(read_text(sets))
    if data.force_constants is not None:
        phonopy.force_constants = data.force_constants
    elif dataset is not None:
        phonopy.dataset = dataset
        phonopy.produce_force_constants(fc_calculator=None if "first_atoms" in dataset else "symfc")
    elif constants := beside.get("FORCE_CONSTANTS"):
        with reading(constants, "file of force constants"):
            own = phonopy.primitive.p2s_map
            phonopy.force_constants = file_IO.parse_FORCE_CONSTANTS(constants, p2s_map=own)
    else:
        raise KoopnetError("it has no forces, and no FORCE_SETS or FORCE_CONSTANTS lies beside it")
    return phonopy
