"""``thermal``: from a crystal structure to its gap and spectral function at some temperatures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase.calculators.calculator import BaseCalculator

from koopnet.core.material import Material
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.folder import with_stored_coupling
from koopnet.io.md.selection import Selection
from koopnet.io.trajectory import read_trajectory
from koopnet.models import DistortionRegression
from koopnet.report import thermal as shown
from koopnet.report.bands import band_frame
from koopnet.report.figure import Plot
from koopnet.report.page import Sections
from koopnet.report.tables import write_csv
from koopnet.report.tensorboard import tensorboard
from koopnet.runtime.errors import KoopnetError, blame, collected_warnings
from koopnet.storage.files import write_atomically
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.request import Request, listed
from koopnet.thermal.result import ThermalBands, write_spectral_function
from koopnet.thermal.study import Study
from koopnet.workflows.job import Job, ModelChoice
from koopnet.workflows.structure_file import read_structure
from koopnet.workflows.summary import Summary


@dataclass(frozen=True)
class Settings(ModelChoice):
    structure: Path
    engine: Mapping[str, Any]
    temperatures: Any
    lattice_constants: Any
    supercell: Any
    tolerance_meV: float
    max_pairs: int
    phonons: Path | None
    calculator: BaseCalculator | None
    trajectory: str | Sequence[str] | None
    frames: Selection
    elements: Sequence[str] | Mapping[str, str] | None
    length_unit: str | None
    cells: Path | None
    topology: Path | None
    static_supercell: int | Sequence[int] | None
    symprec: float
    spin_orbit: bool | str
    seed: int


def run(job: Job, settings: Settings) -> None:
    folder = ThermalFolder(job.folder.absolute())
    surrogate = job.surrogate(DistortionRegression(), settings)
    with collected_warnings(show=True) as warnings:
        request = _request(settings, job)
        given = read_structure(settings.structure, choice="structure=FILE@-1")
        engine = EngineSettings.named({**settings.engine, "spin_orbit": settings.spin_orbit}, given)
        engine = with_stored_coupling(engine, folder.static)
        with blame(settings.structure):
            crystal = prepare_crystal(given, engine, settings.static_supercell, settings.symprec)
        material = Material.of(crystal.atoms)
        setup = f"The primitive cell is {material}, in space group {crystal.symmetry.name}."
        print(setup, flush=True)
        study = Study(crystal, given, engine, request)
        folder.begin(crystal, engine)
        job.begin()
        result = study.solve(folder, surrogate)

    write_spectral_function(job.folder / "spectral_function.h5", result)
    write_csv(job.folder / "snapshots.csv", result.snapshots.round(5))
    write_csv(job.folder / "bands.csv", band_frame(result.static))
    if study.phonons:
        write_atomically(job.folder / "phonopy_params.yaml", study.phonons.as_yaml())
    _write_summary(job.folder, result, warnings)
    functional = engine.functional.upper()
    sections: Sections = {
        "System": [shown.system_table(result, setup)],
        "Gap": [gaps := shown.gap_table(result, functional), *shown.gap_plots(result, functional)],
        "Spectral function": shown.spectral_plots(result),
        "Phonons": shown.phonon_plots(result),
        "Snapshots": [shown.snapshot_table(result, functional)],
    }
    with tensorboard(job.folder, job.hyperparameters) as log:
        log.plots([item for items in sections.values() for item in items if isinstance(item, Plot)])
        for one in sorted(result.temperatures, key=lambda one: one.kelvin or 0):
            for name in ("gap_eV", "shift_eV", "shift_std_eV", "dft_shift_eV"):
                log.add_scalar(f"thermal/{name}", getattr(one, name), round(one.kelvin or 0))
    gaps.print()
    answer = shown.sentences(result, functional, expands=settings.lattice_constants is not None)
    answer += [f"Warning: {warning}" for warning in warnings]
    job.publish(f"Bands of {material.formula} with moving nuclei", answer, sections)


def _request(settings: Settings, job: Job) -> Request:
    options = (
        settings.frames,
        settings.elements,
        settings.length_unit,
        settings.cells,
        settings.topology,
    )
    paths = [] if settings.trajectory is None else list(map(str, listed(settings.trajectory)))
    if not paths and any(option is not None for option in options):
        raise KoopnetError(
            "frames, elements, length_unit, cells and topology are for a trajectory. To choose a "
            "structure from several, write FILE@-1."
        )
    if settings.phonons and settings.phonons.resolve().parent == job.folder.resolve():
        raise KoopnetError(f"phonons={settings.phonons} is in the output. Copy it elsewhere first.")
    return Request(
        temperatures=settings.temperatures,
        trajectories={path: read_trajectory(path, *options) for path in paths},
        supercell=settings.supercell,
        phonons=settings.phonons,
        calculator=settings.calculator,
        lattice_constants=settings.lattice_constants,
        tolerance_meV=settings.tolerance_meV,
        max_pairs=settings.max_pairs,
        seed=settings.seed,
    )


def _write_summary(folder: Path, result: ThermalBands, warnings: Sequence[str]) -> None:
    static, table = result.static, result.snapshots
    gap = {"mean": static.gap, "dft": static.dft_gap, "model_error": 0.0}
    counts = len(table), int(table.orbitals.sum()), int(table.labels.sum())
    Summary(*counts, gap).with_method_error(static.method_error).write(
        folder,
        warnings,
        static_gap_eV=result.static_gap_eV,
        temperatures=[one._asdict() for one in result.temperatures],
        supercell=result.supercell.tolist(),
        spin_orbit=static.spin_orbit,
        highest_phonon_THz=None if result.phonons is None else float(result.phonons.max()),
        source=static.record.source,
        failed={},
        seconds=shown.times(result).sum().round(2).to_dict(),
        seconds_saved=shown.saved(result),
    )
