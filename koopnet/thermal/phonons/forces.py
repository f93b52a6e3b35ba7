"""Phonons from the forces in displaced supercells, and Born charges from their dipoles."""

import itertools
import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.snapshot import geometry_id
from koopnet.data import Cluster
from koopnet.engine.ase_calculator import EngineCalculator
from koopnet.engine.settings import ALGORITHM, EngineSettings
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.engine.terms.position import spread_wavevectors
from koopnet.numerics.grid import reciprocal, reduced, shortest_vector
from koopnet.numerics.supercell import Supercell, Tiling
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.progress import note
from koopnet.storage.tensor_files import digest
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.phonons.modes import Phonons, as_atoms, new_phonopy
from koopnet.thermal.phonons.polar import is_polar
from koopnet.thermal.supercells import FEW_ATOMS

_STEP = 0.02  # Å
_STRAY, _SAME = 0.005, 1e-4  # eV/Å
_FAR = 6.0  # eV/Å, the median force times the atoms; 16 atoms of diamond have 1.3


@dataclass(frozen=True)
class Forces:
    """Computes one supercell. It is small, so that it can be sent to a worker.

    Attributes:
        calculator: Any of ASE's.
        name: Tells it from any calculator that gives other forces.
        polar: Whether it is asked for Berry phases too.
    """

    folder: ThermalFolder
    calculator: Any
    name: str
    polar: bool = False

    @classmethod
    def of_the_engine(
        cls, folder: ThermalFolder, settings: EngineSettings, crystal: System, tiling: Tiling
    ) -> "Forces":
        # phonopy's supercell is right-handed, which reverses all translations and so keeps the set.
        points = sampling_points(tiling.of(crystal.atoms))
        calculator = EngineCalculator(settings, points, tiling.translations)
        name = json.dumps([ALGORITHM, settings.physical()], sort_keys=True)
        return cls(folder, calculator, name, is_polar(crystal))

    @classmethod
    def of_a_calculator(cls, folder: ThermalFolder, calculator: Any, supercell: Atoms) -> "Forces":
        """A calculator's forces.

        It is known by those in a rattled cell, since its settings do not tell its model.
        """
        probe, unnamed = supercell.copy(), cls(folder, calculator, "")
        probe.rattle(_STEP, seed=0)
        found = unnamed._compute(probe)
        steps = (f"forces/probe-{geometry_id(probe)}-{index}" for index in itertools.count())
        stored = (folder.step(name, lambda: found)["forces"] for name in steps)
        same = next(one for one in stored if (one - found["forces"]).abs().max() < _SAME)
        return replace(unnamed, name=digest(same))

    def __call__(self, atoms: Atoms) -> dict[str, Tensor]:
        key = f"forces/{digest(self.name, geometry_id(atoms))}"
        return self.folder.step(key, lambda: self._compute(atoms))

    def _compute(self, atoms: Atoms) -> dict[str, Tensor]:
        atoms, found = Atoms(atoms, calculator=self.calculator), {}
        if self.polar:
            found["berry_phases"] = self.calculator.get_property("berry_phases", atoms)
        try:
            found["forces"] = atoms.get_forces()
        except (KoopnetError, Warning):
            raise
        except Exception as error:  # a user's calculator may raise anything
            raise KoopnetError(f"the calculator gave no forces: {error!r:.200}") from None
        if not np.isfinite(found["forces"]).all():
            raise KoopnetError("the calculator gave forces that are not finite")
        return {name: torch.tensor(values).double() for name, values in found.items()}


def phonons_from(
    forces: Forces, primitive: Atoms, tiling: Tiling, dielectric: Tensor, cluster: Cluster
) -> Phonons:
    """The phonons, with Born charges if the ``forces`` come with Berry phases.

    ``dielectric`` is ε∞.
    """
    phonopy = new_phonopy(primitive, tiling)
    results = _fit(phonopy, forces, cluster, both_ways="auto")
    if (stray := _stray_force(phonopy)) > _STRAY:
        note(f"Forces of {stray:.2f} eV/Å break the crystal's symmetry. More cells cancel them.")
        results = _fit(phonopy, forces, cluster, both_ways=True)
        if (stray := _stray_force(phonopy, constant=False)) > _STRAY:
            raise _spoiled(f"the forces scatter by {stray:.2f} eV/Å from cell to cell")
    typical = _STEP * np.median(np.linalg.norm(phonopy.force_constants, 2, axis=(2, 3)))
    size = len(phonopy.supercell)
    if size >= FEW_ATOMS and typical * size > _FAR:  # in a small cell, no atom is distant
        raise _spoiled(f"moving one atom by {_STEP} Å pushes distant ones with {typical:.2f} eV/Å")
    phonons = Phonons(phonopy)
    if forces.polar:
        phases = torch.stack([result["berry_phases"] for result in results])
        phonons.set_born(_born_charges(phonopy, phases[:-1] - phases[-1]), dielectric)
    return phonons


def _spoiled(evidence: str) -> KoopnetError:
    return KoopnetError(
        f"{evidence}, so the phonons would be wrong. Give phonons=FILE or another calculator, or "
        "try another supercell."
    )


def _fit(
    phonopy: Any, forces: Forces, cluster: Cluster, both_ways: bool | str
) -> list[dict[str, Tensor]]:
    """Set the force constants. Returns each displaced cell's results, and any perfect one's last.

    Moving each atom ``both_ways`` cancels a constant force, even one without the symmetry.
    """
    phonopy.generate_displacements(distance=_STEP, is_plusminus=both_ways)
    cells = [*phonopy.supercells_with_displacements, *[phonopy.supercell] * forces.polar]
    results = cluster.map(forces, list(map(as_atoms, cells)), "Forces")
    balanced = []
    for entry, result in zip(phonopy.dataset["first_atoms"], results, strict=False):
        # A net force is the pull of a grid, and only the atom that moved has met a new one.
        balanced.append(result["forces"].numpy().copy())
        balanced[-1][entry["number"]] -= balanced[-1].sum(0)
    phonopy.forces = balanced
    phonopy.produce_force_constants()
    phonopy.symmetrize_force_constants()
    return results


def _stray_force(phonopy: Any, constant: bool = True) -> float:
    """How far the forces on translated atoms differ beyond what the phonons explain, in eV/Å.

    It is taken in the displaced cells, where no symmetry can hide it. Medians leave out the moved
    atom's neighbours, whose forces are not quite harmonic. The ``constant`` part is that which all
    displaced cells share.
    """
    constants = phonopy.force_constants
    entries, sites = phonopy.dataset["first_atoms"], phonopy.supercell.s2u_map
    left = np.array([e["forces"] + e["displacement"] @ constants[e["number"]] for e in entries])
    left = left if constant else left - np.median(left, axis=0)
    copies = np.stack([left[:, sites == site] for site in np.unique(sites)])
    scatter = np.linalg.norm(copies - np.median(copies, axis=2, keepdims=True), axis=3)
    return float(np.median(scatter, axis=2).max())


def sampling_points(supercell: Atoms) -> Tensor:
    """The k-points (K, 3) for a supercell's forces: the best star of those with real states.

    Γ alone makes the phonons of 54 atoms of diamond a tenth too stiff. The error comes from each
    orbital's nearest images, and the phases of a good star cancel those.
    """
    cell, corners = torch.tensor(supercell.cell.array), Supercell((2, 2, 2)).k_points
    stars = Symmetry.of(supercell).representatives(corners)
    neighbours = torch.cartesian_prod(*[torch.arange(-1.0, 2)] * 3).double() @ reduced(cell)
    lengths = neighbours.norm(dim=1) / shortest_vector(cell)
    phases = torch.cos(neighbours @ (corners @ reciprocal(cell)).T)
    errors = (torch.exp(-5 * lengths) * (lengths > 0)) @ phases
    return corners[stars == stars[1 + errors[1:].abs().argmin()]]


def _born_charges(phonopy: Any, phases: Tensor) -> Tensor:
    """The Born charges (atoms, 3, 3), from the change (displacements, K, m) of the Berry phases."""
    supercell, entries = phonopy.supercell, phonopy.dataset["first_atoms"]
    vectors, weights = spread_wavevectors(torch.tensor(supercell.cell))
    dipoles = ((phases + math.pi) % (2 * math.pi) - math.pi).mean(1) * weights @ vectors
    moves = torch.tensor(np.array([entry["displacement"] for entry in entries]))
    moved = [supercell.u2u_map[supercell.s2u_map[entry["number"]]] for entry in entries]
    symmetry = Symmetry.of(primitive := as_atoms(phonopy.unitcell))
    images = symmetry.permutations(torch.tensor(primitive.get_scaled_positions()))[:, moved]
    moves, dipoles = moves @ symmetry.cartesian.mT, dipoles @ symmetry.cartesian.mT
    each = (images == atom for atom in range(len(primitive)))
    return torch.stack([torch.linalg.lstsq(moves[own], dipoles[own]).solution.T for own in each])
