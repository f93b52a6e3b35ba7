"""The steps from a perfect crystal to its bands at some temperatures, and their warnings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from ase import Atoms
from phonopy import Phonopy
from torch import Tensor

from koopnet.bands.calculate import limits_of
from koopnet.bands.solve import BandSolver
from koopnet.data import Cluster, Resources
from koopnet.engine.cost import advice_for, announce, check_fits, cost_of, lack_of_memory
from koopnet.engine.scf.checks import SMALLEST_GAP
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import RelaxationProcess
from koopnet.numerics.supercell import Supercell, Tiling, given_tiling
from koopnet.runtime.errors import KoopnetError, blame, warn
from koopnet.runtime.progress import note, progress
from koopnet.storage.files import as_path
from koopnet.thermal.ensembles import Ensemble, Harmonic, Sample, Trajectory
from koopnet.thermal.expansion import stretch
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.phonons.displacements import SpecialDisplacements
from koopnet.thermal.phonons.forces import Forces, phonons_from
from koopnet.thermal.phonons.modes import Phonons
from koopnet.thermal.phonons.phonopy_file import adopted, read_phonons
from koopnet.thermal.phonons.polar import is_polar, polar_shifts
from koopnet.thermal.reference import Reference
from koopnet.thermal.request import Request
from koopnet.thermal.result import Temperature, ThermalBands, at_kelvin
from koopnet.thermal.sampling import sample
from koopnet.thermal.sites import match, site_masses
from koopnet.thermal.snapshots import SnapshotSolver
from koopnet.thermal.spectral import energy_grid
from koopnet.thermal.supercells import FEW_ATOMS, default_tiling, holds_edges

_NARROW = 0.3  # eV of DFT gap
_MESH = "static_supercell"
_FIRST_ROUND, _FORCES = 4, 4  # a temperature's and a displacement's time, in that of a snapshot


class Study:
    """Making one reads and checks all of the user's input, and :meth:`solve` does the work.

    Args:
        crystal: The prepared one.
        given: The user's cell of it, which has the masses and the order of the axes.
    """

    def __init__(
        self, crystal: System, given: Atoms, settings: EngineSettings, request: Request
    ) -> None:
        if crystal.polarized:
            raise KoopnetError(
                "thermal has no spin polarization, and this crystal has magnetic moments. Use "
                "bands for a magnet, or set engine.multiplicity=1 for the closed shell."
            )
        self.crystal, self.settings, self.request = crystal, settings, request
        self.primitive = crystal.atoms.copy()
        self.primitive.set_masses(masses := site_masses(given, crystal))
        self.tiling = None if request.supercell is None else given_tiling(request.supercell)
        self.phonons: Phonons | None = None
        self.trajectories = list(map(self._trajectory, request.trajectories, request.kelvin))
        if isinstance(request.phonons, Phonopy):
            self.phonons = adopted(request.phonons, crystal, masses)
        elif request.phonons is not None:
            self.phonons = read_phonons(as_path(request.phonons), crystal, masses)
        self.stretches = [
            stretch(crystal.atoms, given, c) if c else None for c in request.constants
        ]

    def solve(self, folder: ThermalFolder, surrogate: Surrogate) -> ThermalBands:
        cluster = surrogate.resources.cluster
        crystal, fresh = self.crystal, not folder.static.terms().settings
        if fresh:
            check_fits(crystal, cost_of(crystal, self.settings), advice_for(crystal, _MESH))
        if self.tiling and not folder.has(self.tiling.of(crystal.atoms)):
            self._check_cost(len(self.tiling), cluster)
        elif fresh:  # the default supercell is not known yet, but has no fewer atoms
            self._check_cost(math.ceil(FEW_ATOMS / len(crystal.atoms)), cluster)
        reference = self.reference(folder, surrogate.resources.device)
        note(
            f"The snapshots have {len(reference.atoms)} atoms, in the supercell {reference.tiling}."
        )
        for warning in _limits(reference):
            warn(warning)
        solver, bands = self.solver(folder, reference, surrogate), reference.bands
        if not folder.has(reference.atoms):
            announce(self._check_cost(len(reference.tiling), cluster))
        with lack_of_memory(self._advice):
            ensembles = self.trajectories or self.harmonic(solver, cluster)
            averages = sample(solver, ensembles, self._polar(solver, cluster), cluster)
        temperatures = [average.temperature() for average in averages]
        warnings = [
            *folder.load(reference.atoms).warnings,
            *(d for a in averages for d in a.warnings()),
        ]
        for warning in dict.fromkeys([*warnings, *self._unmet(temperatures)]):
            warn(warning)
        return ThermalBands(
            bands,
            temperatures,
            energy_grid(reference),
            torch.stack([average.spectral_function() for average in averages]),
            None if self.phonons is None else self.phonons.frequencies(bands.k_points),
            reference.tiling.matrix.long(),
            pd.DataFrame([row for average in averages for row in average.rows()]),
        )

    def reference(self, folder: ThermalFolder, device: str) -> Reference:
        static = Surrogate.chosen(RelaxationProcess(), Resources(device))
        bands = BandSolver(self.settings, static, mesh=_MESH)(self.crystal, folder.static)
        if (gap := float(bands.scalar_gaps[0])) < SMALLEST_GAP:
            raise KoopnetError(
                f"the DFT gap is closed ({gap:.2f} eV). koopnet bands can lift it in a perfect "
                "crystal, but a snapshot cannot be solved without one."
            )
        return Reference.of(bands, self.tiling or default_tiling(bands))

    def solver(
        self, folder: ThermalFolder, reference: Reference, surrogate: Surrogate
    ) -> SnapshotSolver:
        settings = replace(self.settings, cell=None, spin_orbit=reference.bands.spin_orbit)
        surrogate = surrogate.without_response().in_this_process()
        return SnapshotSolver(folder, reference, settings, surrogate, self.request.tolerance_meV)

    def harmonic(self, solver: SnapshotSolver, cluster: Cluster) -> list[Ensemble]:
        request, reference = self.request, solver.reference
        tiling, perfect = reference.tiling, reference.atoms
        self.phonons = self.phonons or self._phonons(solver, tiling, request.calculator, cluster)
        self.phonons.check_stable(reference.bands.k_points)
        displacements = SpecialDisplacements(self.phonons, tiling, request.seed)
        cells = [perfect.copy() for _ in self.stretches]
        for atoms, matrix in zip(cells, self.stretches, strict=True):
            if matrix is not None:
                atoms.set_cell(perfect.cell.array @ matrix, scale_atoms=True)
        return [
            Harmonic(kelvin, cell, displacements, request.max_pairs)
            for kelvin, cell in zip(request.kelvin, cells, strict=True)
        ]

    @property
    def _advice(self) -> str:
        smaller = "Give a trajectory of a smaller cell" if self.trajectories else "Lower supercell"
        return f"{smaller}, or lower engine.memory_gb."

    def _check_cost(self, cells: int, cluster: Cluster) -> float:
        """Check the cost of snapshots with so many cells.

        Returns the seconds that the first round takes.
        """
        system = replace(self.crystal, supercell=Supercell((cells, 1, 1))).whole
        plain, labelled = (cost_of(system, self.settings, labels) for labels in (False, True))
        check_fits(system, labelled, self._advice, cluster.here)
        count: float = _FIRST_ROUND * len(self.request.kelvin)
        given = self.trajectories or self.phonons or self.request.calculator
        if not given or (is_polar(self.crystal) and not (self.phonons and self.phonons.born)):
            count += _FORCES * len(self.primitive) * min(6, 24 / len(self.crystal.symmetry))
        return labelled.seconds + count * plain.seconds

    def _trajectory(self, name: str, kelvin: float | None) -> Ensemble:
        frames, given = Sample(), self.request.trajectories[name]
        numbers = [atoms.info.get("frame") for atoms in given]
        if len({None, *numbers}) <= len(given):  # some are missing or repeated
            numbers = list(range(len(given)))
        for number, atoms in zip(numbers, progress(given, "Finding the sites"), strict=True):
            with blame(label := f"{name}, frame {number}"):
                found = match(atoms, self.crystal, self.tiling)
            frames[label], self.tiling = found.atoms, found.tiling
        assert self.tiling is not None
        return Trajectory(kelvin, frames, self.tiling.of(self.primitive))

    def _polar(self, solver: SnapshotSolver, cluster: Cluster) -> list[Tensor]:
        """The long-range shifts at each temperature. An unknown one counts as 0 K."""
        phonons, kelvin, reference = self.phonons, self.request.kelvin, solver.reference
        if not is_polar(self.crystal):
            return [torch.zeros(2, dtype=torch.float64)] * len(kelvin)
        if not (phonons and phonons.born):
            note("The crystal is polar, so the engine computes its Born charges and optical modes.")
            tiling = min(reference.tiling, default_tiling(reference.bands), key=len)
            phonons = self._phonons(solver, tiling, None, cluster)
        cells = len(reference.tiling)
        return [polar_shifts(phonons, reference.bands, cells, one or 0) for one in kelvin]

    def _phonons(
        self, solver: SnapshotSolver, tiling: Tiling, calculator: Any, cluster: Cluster
    ) -> Phonons:
        """The phonons from a ``calculator``'s forces, or else from the engine's."""
        folder, reference = solver.folder, solver.reference
        if calculator is None:
            forces = Forces.of_the_engine(folder, solver.settings, self.crystal, tiling)
        else:
            forces = Forces.of_a_calculator(folder, calculator, reference.atoms)
        return phonons_from(forces, self.primitive, tiling, reference.dielectric, cluster)

    def _unmet(self, temperatures: Sequence[Temperature]) -> Iterator[str]:
        advice = "Give more frames." if self.trajectories else "Raise max_pairs."
        for one in temperatures:
            if (error := 1000 * one.shift_std_eV) > self.request.tolerance_meV:
                yield (
                    f"{at_kelvin(one.kelvin)}, the shift's error is {error:.1f} meV, and "
                    f"tolerance_meV={self.request.tolerance_meV:g} is not reached. {advice}"
                )


def _limits(reference: Reference) -> Iterator[str]:
    bands = reference.bands
    yield from limits_of(reference.crystal, "static_supercell")
    yield from bands.record.warnings
    if len(reference.atoms) < FEW_ATOMS:
        yield (
            f"the snapshots have only {len(reference.atoms)} atoms. Their shift can be off by "
            f"half, which its error bar does not include. Use {FEW_ATOMS} atoms or more."
        )
    if not holds_edges(reference.tiling, bands):
        yield (
            "a band edge lies far from the k-points of the snapshots' supercell, so its shift is "
            "interpolated, and less sure than its error bar says. Try another supercell."
        )
    if (gap := float(bands.scalar_gaps[0])) < _NARROW:
        yield (
            f"the DFT gap is only {gap:.2f} eV. A supercell at Γ then screens too much, and less "
            "so in a snapshot with a wider gap. That can put the shift some tenths of an eV off."
        )
