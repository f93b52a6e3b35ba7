"""The electrons that screen another code's Wannier functions: its own, or else the engine's."""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from koopnet.core.plane_wave_run import PlaneWaveRun, Waves
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.other_codes.cell import PlaneWaveCell
from koopnet.engine.other_codes.spin import spin_density, with_spin
from koopnet.engine.other_codes.tabulated import all_couplings
from koopnet.engine.preparation import prepare
from koopnet.engine.response.sternheimer import Electrons, OccupiedStates
from koopnet.engine.scf.cell import converge
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.settings import EngineSettings
from koopnet.engine.terms.kohn_sham import KohnSham
from koopnet.numerics.grid import resized, volume
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.progress import progress

_GRID = 1.4  # of the orbitals' own; with 2, products have no aliasing at all
_SAME_LEVELS = 0.05 / HARTREE


def hamiltonian_at(cell: PlaneWaveCell, k: Tensor, shape: tuple[int, ...]) -> KohnSham:
    """The run's Hamiltonian at any k-point, for a potential of that ``shape``."""
    run, waves = cell.run, PlaneWaves(cell.run.cell, cell.run.cutoff, k)
    couplings = all_couplings([cell.tables[symbol] for symbol in run.atoms.symbols])
    transforms = {symbol: own.projectors(waves.vectors) for symbol, own in cell.tables.items()}
    return KohnSham(waves, shape, waves.place(transforms, run.atoms), couplings)


def own_electrons(cell: PlaneWaveCell) -> list[Electrons]:
    """Each spin's electrons, from the run's pseudopotentials, density and occupied functions."""
    run, spins = cell.run, []
    hamiltonians = [hamiltonian_at(cell, k, run.shape) for k in run.supercell.k_points]
    for spin, (levels, potential) in enumerate(zip(run.levels, cell.potentials(), strict=False)):
        states = []
        for hamiltonian, sums in zip(hamiltonians, run.sums(spin), strict=True):
            rows = _as_rows(sums, hamiltonian.waves)[: levels.shape[1]]
            energies, vectors = torch.linalg.eigh(rows.conj() @ hamiltonian(rows, potential).T)
            states.append(OccupiedStates(hamiltonian, vectors.T @ rows, energies))
        misses = torch.stack([own.energies for own in states]) - levels
        if (worst := float((misses - misses.mean()).abs().max())) > _SAME_LEVELS:
            raise KoopnetError(
                f"its pseudopotentials and density give its levels only to {HARTREE * worst:.2f} "
                "eV. It may have a term that the engine lacks, such as Hubbard's."
            )
        spins.append(_electrons(run, run.cutoff, states, potential))
    return spins


def engine_electrons(run: PlaneWaveRun, functional: str) -> tuple[list[Electrons], PlaneWaveCell]:
    """Each spin's electrons in the engine's pseudopotentials, and the cell of their kernel."""
    settings = with_spin(EngineSettings(functional, periodic=True), run.atoms, spin_density(run))
    system = replace(prepare(run.atoms, settings), supercell=run.supercell, crystal=True)
    assert system.cutoff is not None
    spins, spectra = [], []
    # The run has fixed each spin's electrons, and so its two gaps need not overlap.
    for scf in converge(system, settings, None, not system.polarized, start=spin_density(run)):
        potential, n, states = scf.potential, scf.n_occupied, []
        for k in progress(run.supercell.k_points, "Bloch states"):
            levels = Levels(system, shape := tuple(potential.shape), k).solve(potential)
            states.append(OccupiedStates(levels.hamiltonian, levels.lowest(n), levels.energies[:n]))
        squares = (s.hamiltonian.waves.to_grid(s.rows, shape).abs().square().sum(0) for s in states)
        density = reduce(torch.add, squares).view(shape) / len(states) / volume(run.cell)
        spectra.append(resized(torch.fft.fftn(density), run.shape))
        spins.append(_electrons(run, system.cutoff, states, potential))
    # Either density has hollows at the nuclei, in which a GGA would make the other one unstable.
    ours = torch.fft.ifftn(torch.stack(spectra), dim=(1, 2, 3), norm="forward").real.double()
    densities = run.densities().hypot(ours) / math.sqrt(2)
    cell = PlaneWaveCell(replace(run, densities=lambda: densities))
    return spins, cell


def _electrons(
    run: PlaneWaveRun, cutoff: float, states: list[OccupiedStates], potential: Tensor
) -> Electrons:
    points = _GRID * math.sqrt(2 * cutoff) * run.cell.norm(dim=1) / math.pi
    shape = [math.ceil(n) for n in points.tolist()]
    spectrum = resized(torch.fft.fftn(potential, norm="forward"), shape)
    return Electrons(states, torch.fft.ifftn(spectrum, norm="forward").real, run.supercell)


def _as_rows(sums: Waves, waves: PlaneWaves) -> Tensor:
    sizes = [len(axis) + 2 for axis in waves.axes]  # rounding may have let one more in
    box = sums.coefficients.new_zeros(len(sums.coefficients), *sizes)
    box[:, *sums.indices.T] = sums.coefficients
    return box[:, *waves.indices.T]
