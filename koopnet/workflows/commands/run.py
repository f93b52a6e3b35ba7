"""``run``: from a trajectory file to Koopmans eigenvalues."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from ase import Atoms

from koopnet.core.material import Material, small_cell_warnings
from koopnet.descriptors import Composite
from koopnet.engine.preparation import check_frames
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.folder import with_stored_coupling
from koopnet.engine.storage.run_folder import RunFolder, frame_number, snapshot_name
from koopnet.engine.system.plausibility import check_lengths, check_lost_cell
from koopnet.engine.system.system import System
from koopnet.io.md.selection import Selection
from koopnet.io.trajectory import read_trajectory
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import BayesianLinear
from koopnet.report.engine import dielectric_sentences, dielectric_summary, warning_sentences
from koopnet.report.page import Sections
from koopnet.report.savings import saving_sentence, screening_sentence, seconds_saved
from koopnet.report.sentences import count, flag_sentence, gap_sentence
from koopnet.report.spin import spin_gaps
from koopnet.report.tables import Table, timing_table, write_csv
from koopnet.runtime.errors import KoopnetError, blame, check_number, collected_warnings, warn
from koopnet.runtime.progress import timed
from koopnet.workflows.engine_tasks import FrameSolver, check_cost, label_actively, label_first
from koopnet.workflows.job import Job, ModelChoice
from koopnet.workflows.magnetism import write_magnetism
from koopnet.workflows.prediction_files import write_predictions
from koopnet.workflows.route import LABELLED, choose_route
from koopnet.workflows.summary import Summary


@dataclass(frozen=True)
class Settings(ModelChoice):
    trajectory: Path
    engine: Mapping[str, Any]
    n_labelled: int | str
    tolerance_meV: float | None
    frames: Selection = None
    elements: Sequence[str] | Mapping[str, str] | None = None
    length_unit: str | None = None
    cells: Path | None = None
    topology: Path | None = None
    spin_orbit: bool | str = "auto"

    def __post_init__(self) -> None:
        if self.n_labelled not in ("all", "auto"):
            least = 0 if self.model.is_pretrained or self.checkpoint else 1
            check_number("n_labelled", self.n_labelled, least, whole=True)
        if self.tolerance_meV is not None:
            check_number("tolerance_meV", self.tolerance_meV, 0)


def run(job: Job, settings: Settings) -> None:
    surrogate, tolerance_meV = job.surrogate(BayesianLinear(), settings), settings.tolerance_meV
    folder = RunFolder(job.folder.absolute())
    with collected_warnings() as warnings:
        options = settings.elements, settings.length_unit, settings.cells, settings.topology
        images = read_trajectory(settings.trajectory, settings.frames, *options)
        chosen = {**settings.engine, "spin_orbit": settings.spin_orbit}
        engine = with_stored_coupling(EngineSettings.named(chosen, images[0]), folder)
        frames, system = _checked_frames(images, settings, engine)
    for warning in warnings:
        warn(warning)
    folder.begin(engine, frames)
    predicted = (folder.load(name).alphas.isnan().any() for name in frames if folder.has(name))
    learns = tolerance_meV is not None or (settings.n_labelled == "auto" and any(predicted))
    route = choose_route(settings.n_labelled, surrogate, system.electrons, learns)
    if route.reason and len(frames) > LABELLED:
        print(route.reason, flush=True)
    solver = FrameSolver(folder, engine, job.resources.device, route.surrogate.uncoupled)
    wanted = len(frames) if isinstance(route.n_labelled, str) else route.n_labelled
    with blame(settings.trajectory):
        check_cost(solver, system, list(frames), wanted, job.resources.cluster)
    job.begin()
    seconds: dict[str, float] = {}
    if tolerance_meV is None:
        label_first(solver, frames, wanted, job.resources.cluster)
    else:
        # Every snapshot has the same features, whether or not it will get the response.
        surrogate = replace(route.surrogate, descriptor=Composite(route.surrogate.parts))
        seconds = label_actively(solver, frames, surrogate, tolerance_meV)

    failures = folder.failures(frames)
    if finished := [name for name in frames if folder.has(name)]:
        _analyse(job, folder, finished, failures, surrogate, seconds, warnings)
    if failures:
        lines = [f"\n  {name}: {cause}" for name, cause in list(failures.items())[:10]]
        raise KoopnetError(
            f"{len(failures)} of {count(len(frames), 'snapshot')} failed:{''.join(lines)}"
        )


def _checked_frames(
    images: Sequence[Atoms], settings: Settings, engine: EngineSettings
) -> tuple[dict[str, Atoms], System]:
    """The frames by name, once they look like what the user means, and the first as a system."""
    frames = {snapshot_name(atoms.info["frame"]): atoms for atoms in images}
    with blame(settings.trajectory):
        if settings.length_unit is None:
            check_lengths(images)
        system = check_frames(frames, engine)
        if not system.periodic and engine.periodic is None:
            check_lost_cell(images[0])
    material = Material.of(system.atoms)
    others = images if system.periodic and engine.cell is None else []
    for warning in small_cell_warnings(
        [material, *(Material.of(a) for a in others if a.cell.rank == 3)]
    ):
        warn(warning)
    charge = f", charge {system.charge:+d}" * bool(system.charge)
    spin = f", multiplicity {abs(system.unpaired or 0) + 1} with two spins" * system.polarized
    print(f"{count(len(frames), 'frame')} of {material}{charge}{spin}", flush=True)
    return frames, system


def _analyse(
    job: Job,
    folder: RunFolder,
    names: Sequence[str],
    failures: Mapping[str, str],
    surrogate: Surrogate,
    shared: dict[str, float],
    warnings: list[str],
) -> None:
    records = {name: folder.load(name) for name in names}
    with timed(shared, "descriptors"):
        data = surrogate.features([record.snapshot(name) for name, record in records.items()])
    with timed(shared, "learning"):
        model = surrogate.fit(data)
        predictions = [prediction.with_labels() for prediction in model.estimate(data)]
    if model.learner.can_save:
        model.save(job.folder / "model.safetensors")

    each = {step: seconds / len(names) for step, seconds in shared.items()}
    times = pd.DataFrame([record.seconds for record in records.values()], names).assign(**each)
    write_csv(job.folder / "timings.csv", times.round(3).reset_index(names="snapshot"))
    timings = timing_table(times)
    shown = write_predictions(job, predictions, {name: frame_number(name) for name in names})
    timings.print()

    labels = len(data.labelled())
    coupled = any(record.system.spin_orbit for record in records.values())
    saved = seconds_saved(times, [record.alphas for record in records.values()])
    dielectric = dielectric_summary([record.response for record in records.values()])
    for warning in warning_sentences({name: record.warnings for name, record in records.items()}):
        warn(warning)
        warnings.append(warning)
    errors = [record.method_error or 0 for record in records.values()]
    error, first = max(errors) if all(errors) else None, records[names[0]]
    summary = Summary.of(predictions).with_method_error(error)
    moments = {name: record.moments for name, record in records.items() if record.moments}
    magnetism = write_magnetism(job.folder, spin_gaps(predictions), moments)
    summary.write(
        job.folder,
        warnings,
        eps_inf=dielectric,
        source=first.source,
        failed=failures,
        spin_orbit=coupled,
        seconds_saved=saved,
        seconds=times.sum().round(2).to_dict(),
        **magnetism.summary,
    )
    answer = [
        gap_sentence(predictions, error),
        *magnetism.sentences,
        f"{labels} of {len(data)} screening parameters were computed ab initio.",
    ]
    if labels < len(data):
        worst = max(p.expected_error_meV for p in predictions)
        answer[-1] += (
            f" {model.learner.name} predicted the rest, and expects a mean eigenvalue error "
            f"of at most {worst:.1f} meV in any snapshot."
        )
        answer.append(flag_sentence(predictions))
        answer.append(saving_sentence(saved, times))
    elif len(names) > LABELLED:
        answer[-1] += f" {screening_sentence(times)}"
    answer += ["The levels include spin-orbit coupling. Each is a Kramers pair."] * coupled
    answer += ["Spin-orbit coupling does not work with spin polarization."] * bool(moments)
    answer += [*dielectric_sentences(dielectric), *(f"Warning: {warning}" for warning in warnings)]
    sections: Sections = {"Snapshots": shown, **magnetism.sections, "Time": [timings]}
    if failures:
        answer.append(
            f"{count(len(failures), 'snapshot')} failed: {', '.join(list(failures)[:10])}."
        )
        rows = [[name, cause] for name, cause in failures.items()]
        caption = "Run the command again to retry them."
        sections["Failures"] = [Table(caption, ["snapshot", "cause"], rows)]
    job.report("Koopmans calculation", answer, sections, model, data)
