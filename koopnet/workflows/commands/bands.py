"""``bands``: from a crystal structure to its Koopmans band structure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase.io.jsonio import encode

from koopnet.bands.calculate import limits_of
from koopnet.bands.solve import BandSolver
from koopnet.core.material import Material
from koopnet.core.spin import SPINS
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.refined_model import misfit
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.storage.folder import with_stored_coupling
from koopnet.engine.system.band_path import BandPath
from koopnet.engine.system.system import System
from koopnet.io.md.selection import Selection
from koopnet.io.wannier90 import write_wannier90
from koopnet.models import RelaxationProcess
from koopnet.report.bands import (
    band_frame,
    band_plots,
    edge_table,
    place_of,
    wannier_frame,
    wannier_table,
)
from koopnet.report.carriers import character_plots, character_table, edge_carriers, mass_table
from koopnet.report.engine import dielectric_summary
from koopnet.report.page import Sections
from koopnet.report.tables import Table, write_csv
from koopnet.report.tensorboard import tensorboard
from koopnet.runtime.errors import blame, collected_warnings, warn
from koopnet.storage.files import write_atomically
from koopnet.workflows.job import Job, ModelChoice
from koopnet.workflows.magnetism import write_magnetism
from koopnet.workflows.structure_file import read_structure
from koopnet.workflows.summary import Summary


@dataclass(frozen=True)
class Settings(ModelChoice):
    structure: Path
    engine: Mapping[str, Any]
    supercell: int | Sequence[int] | None
    symprec: float
    split_eV: float | str | None
    frames: Selection
    elements: Sequence[str] | Mapping[str, str] | None
    length_unit: str | None
    spin_orbit: bool | str
    tolerance_meV: float | None


def run(job: Job, settings: Settings) -> None:
    folder = CrystalFolder(job.folder)
    surrogate = job.surrogate(RelaxationProcess(), settings)
    with collected_warnings() as warnings:
        options = settings.frames, settings.elements, settings.length_unit
        given = read_structure(settings.structure, *options)
        beside = {"spin_orbit": settings.spin_orbit, "split_eV": settings.split_eV}
        engine = EngineSettings.named({**settings.engine, **beside}, given)
        engine = with_stored_coupling(engine, folder)
        solver = BandSolver(engine, surrogate, settings.tolerance_meV, export=True)
        with blame(settings.structure):
            crystal = prepare_crystal(given, engine, settings.supercell, settings.symprec)
    atoms, supercell = crystal.atoms, crystal.supercell
    material = Material.of(atoms)
    setup = (
        f"The primitive cell is {material}, in space group {crystal.symmetry.name}. "
        f"The supercell and the mesh of k-points are {supercell} ({len(atoms) * len(supercell)} "
        f"atoms), {'as given' if settings.supercell is not None else 'by default'}."
    )
    if crystal.polarized:
        moments = ", ".join(f"{m:g}" for m in atoms.get_initial_magnetic_moments())
        setup += f" It is spin-polarized, and starts from the moments {moments}."
    print(setup, flush=True)
    warnings += limits_of(crystal)
    for warning in warnings:
        warn(warning)
    folder.begin(crystal, engine)
    job.begin()
    with blame(settings.structure), collected_warnings() as of_the_model:
        bands = solver(crystal, folder)
    for warning in [*bands.record.warnings, *of_the_model]:
        warn(warning)
        warnings.append(warning)

    write_csv(job.folder / "bands.csv", band_frame(bands))
    write_csv(job.folder / "wannier.csv", wannier_frame(bands))
    misses = _export(job.folder, bands)
    spins = zip(SPINS, bands.spins, strict=False)
    magnetism = write_magnetism(
        job.folder,
        {
            name: {"mean": own.gap, "dft": own.dft_gap, "direct": own.direct_gap}
            for name, own in spins
        },
        {material.formula: bands.record.moments} if bands.record.moments else {},
    )
    details = _details(crystal, bands) | {"tight_binding_error_eV": misses} | magnetism.summary
    _summary(bands).write(job.folder, warnings, **details)
    plots, edges = band_plots(bands, engine.functional), edge_table(bands, engine.functional)
    character = character_plots(bands) if bands.shells else []
    with tensorboard(job.folder, job.hyperparameters) as log:
        log.plots(plots + character)
    edges.print()
    seconds = [[step.replace("_", " "), f"{t:.1f}"] for step, t in bands.record.seconds.items()]
    cell = [material.formula, material.cell_text, crystal.symmetry.name, str(supercell)]
    sections: Sections = {
        "System": [Table(setup, ["formula", "primitive cell", "space group", "supercell"], [cell])],
        "Bands": [edges, *plots],
        **magnetism.sections,
    }
    if character:
        sections["Character"] = [character_table(bands), *character]
        sections["Effective masses"] = [mass_table(bands)]
    sections["Screening"] = [wannier_table(bands)]
    sections["Time"] = [Table("Measured time", ["step", "seconds"], seconds)]
    origin = "as given" if bands.record.response.dielectric is None else "as computed"
    models = " and ".join(f"{seed}_hr.dat" for seed in _seeds(bands))
    answer = [
        _gap_sentence(bands),
        *_learning_sentences(bands, surrogate.learner.name),
        *magnetism.sentences,
        "The nuclei are at rest. Their zero-point motion narrows a measured gap, by up to 1 eV in "
        "light ionic crystals." + " koopnet thermal computes that." * (not bands.spins),
        *_spin_orbit_sentences(bands),
        f"The correction for periodic images uses ε∞ = {bands.eps_inf:.2f}, {origin}.",
        f"The tight-binding model in {models} follows the valence bands within "
        f"{1000 * misses['valence']:.0f} meV, and the bottom of the conduction band within "
        f"{1000 * misses['conduction']:.0f} meV.",
    ]
    answer += [f"Warning: {warning}" for warning in warnings]
    job.publish(f"Band structure of {atoms.get_chemical_formula()}", answer, sections)


def _gap_sentence(bands: BandStructure) -> str:
    where = f"direct, at {place_of(bands, bands.edge_points[1, 0])}"
    if bands.direct_gap > bands.gap + 0.005:
        where = f"indirect, with a direct one of {bands.direct_gap:.1f} eV"
    if bands.spins and min(own.gap for own in bands.spins) > bands.gap + 0.005:
        where = "from one spin to the other"
    bar, meaning = "", "The distance from experiment has not been measured for such a calculation."
    if bands.method_error:
        bar = f" ± {bands.method_error:.1f}"
        meaning = "The error bar is the typical distance from experiment for this kind of crystal."
    gaps = f"{bands.gap:.1f}{bar} eV ({where}), and the DFT gap {bands.dft_gap:.2f} eV"
    return f"The KI gap is {gaps}. {meaning}"


def _learning_sentences(bands: BandStructure, learner: str) -> list[str]:
    if not (errors := (record := bands.record).errors):
        return []
    count, gap, levels = len(record.representatives.unique()), errors.gap, errors.levels
    return [
        f"Of {count} inequivalent orbitals, {record.n_screened} were screened, and the α of the "
        f"rest is predicted by {learner}. That leaves an error of {1000 * gap:.1f} meV in the "
        f"gap, and {1000 * levels:.1f} meV in the mean level. To screen them all, run the same "
        "command with tolerance_meV=0."
    ]


def _spin_orbit_sentences(bands: BandStructure) -> list[str]:
    if bands.spins:
        return ["Neither spin-orbit coupling nor koopnet thermal works with spin polarization."]
    if not bands.spin_orbit:
        return []
    shift = bands.gap - float(bands.scalar_gaps[1])
    change = f"{'widens' if shift > 0 else 'narrows'} the KI gap by {abs(shift):.2f} eV"
    if abs(shift) < 0.01:
        change = "moves the KI gap by less than 0.01 eV"
    return [f"The bands include spin-orbit coupling, which {change}."]


def _export(folder: Path, bands: BandStructure) -> dict[str, float]:
    """Write the files for other programs, and return how far the model is from the bands."""
    write_atomically(folder / "bands.json", encode(bands.to_ase()))
    system, misses = bands.record.system, []
    for (seed, own), model in zip(_seeds(bands).items(), bands.models, strict=True):
        write_wannier90(folder / seed, model, system.atoms, bands.spin_orbit, system.supercell)
        misses.append(misfit(model, bands.k_points, own.ki, own.n_occupied))
    return dict(zip(("valence", "conduction"), map(max, zip(*misses, strict=True)), strict=True))


def _seeds(bands: BandStructure) -> dict[str, BandStructure]:
    """How the names of each tight-binding model's files begin."""
    return {f"ki_{name}": own for name, own in zip(SPINS, bands.spins, strict=False)} or {
        "ki": bands
    }


def _summary(bands: BandStructure) -> Summary:
    record = bands.record
    counts = len(record.alphas) * len(record.supercell), record.n_screened
    gap = {
        "mean": bands.gap,
        "dft": bands.dft_gap,
        "model_error": bands.model_error,
        "direct": bands.direct_gap,
    }
    return Summary(1, *counts, gap).with_method_error(bands.method_error)


def _details(crystal: System, bands: BandStructure) -> dict[str, Any]:
    record, atoms, tensor = bands.record, crystal.atoms, bands.record.response.dielectric
    return {
        "eps_inf": dielectric_summary([record.response])
        | ({} if tensor is None else {"tensor": tensor.tolist()}),
        "source": record.source,
        "failed": {},
        "seconds": {step: round(value, 2) for step, value in record.seconds.items()},
        "supercell": record.supercell.repeats,
        "spin_orbit": bands.spin_orbit,
        "edges": {
            name: {"k": k.tolist(), "at": place_of(bands, k), "shift_eV": float(ki - dft)}
            | edge_carriers(bands, name)
            for name, k, dft, ki in zip(
                ("vbm", "cbm"), bands.edge_points[1], *bands.edges, strict=True
            )
        },
        "primitive_cell": {
            "space_group": crystal.symmetry.name,
            "bravais_lattice": BandPath.of(atoms).lattice,
            "vectors": atoms.cell.array.tolist(),
            "symbols": list(atoms.symbols),
            "scaled_positions": atoms.get_scaled_positions().tolist(),
        },
    }
