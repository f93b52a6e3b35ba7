"""The labels that a tolerance takes, and the ``koopmans`` inputs that compute them."""

import itertools
import shlex
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from koopnet.core.files import write_atomically, write_json
from koopnet.core.snapshot import Snapshot
from koopnet.data import OrbitalDataset
from koopnet.evaluation.selection import diverse_orbitals, rank_orbitals
from koopnet.io.folders import subfolders
from koopnet.io.koopmans_input import always_computed, final_input, find_input, labelling_input
from koopnet.models import Model, Prediction
from koopnet.report.sentences import count
from koopnet.report.tables import Table, write_csv
from koopnet.workflows.job import Job
from koopnet.workflows.output import folder_names

LABELS, FINAL = "labels", "final"
RESERVED = (
    LABELS,
    FINAL,
    "plan.json",
    "summary.json",
    "suggested_orbitals.csv",
    "model.safetensors",
)
_INPUT, _SCRIPT = "koopmans.json", "run.sh"
_OVERHEAD = 4.0  # a snapshot's steps before and after its ΔSCF take about as long as 4 labels
_FIRST_LABELS = 4  # of each filling
_SHIFT = 10.0  # eV a unit of α, for data without a Hamiltonian


@dataclass(frozen=True)
class Plan:
    """What to compute next.

    Attributes:
        names: The snapshots'.
        snapshots: Those themselves, or none if the data holds only features.
        choices: (snapshot, orbital), each from 0.
        error_meV: The mean eigenvalue error to expect now.
        tolerance_meV: The one to reach, if it can be told yet.
    """

    names: list[str]
    snapshots: Sequence[Snapshot]
    choices: list[tuple[int, int]]
    error_meV: float | None = None
    tolerance_meV: float | None = None

    def by_snapshot(self) -> dict[int, list[int]]:
        groups = itertools.groupby(sorted(self.choices), lambda choice: choice[0])
        return {index: [orbital for _, orbital in group] for index, group in groups}

    def write(self, job: Job) -> str:
        """The list and the inputs. Returns what to tell the user."""
        wanted = self.by_snapshot()
        inputs = {
            index: labelling_input(base, self.snapshots[index], wanted[index])
            for index in wanted
            if (base := self._base(index))
        }
        paths = self._write_inputs(job.folder / LABELS, inputs)
        rows = [(self.names[index], orbital + 1) for index, orbital in self.choices]
        write_csv(
            job.folder / "suggested_orbitals.csv",
            pd.DataFrame(rows, columns=["snapshot", "orbital"]),
        )
        entries = [
            {
                "snapshot": self.names[i],
                "orbitals": [o + 1 for o in wanted[i]],
                "input": paths.get(i),
            }
            for i in wanted
        ]
        write_json(job.folder / "plan.json", {"tolerance_meV": self.tolerance_meV, "runs": entries})
        if not wanted:
            return f"No more labels are needed for tolerance_meV={self.tolerance_meV:g}."
        goal = "A start" if self.tolerance_meV is None else f"Reaching {self.tolerance_meV:g} meV"
        need = (
            f"{goal} takes {count(len(rows), 'more label')}, in {count(len(wanted), 'snapshot')}."
        )
        if len(inputs) < len(wanted):
            return (
                f"{need} {job.destination / 'suggested_orbitals.csv'} lists them. "
                "No koopmans input lies beside the data, so none could be written for them."
            )
        script = shlex.quote(str(job.destination / LABELS / _SCRIPT))
        return f"{need} Compute them with `sh {script}`, and then repeat this command."

    def write_final_inputs(self, job: Job, predictions: Sequence[Prediction]) -> list[str]:
        inputs = {
            index: final_input(base, self.snapshots[index], prediction.alphas)
            for index, prediction in enumerate(predictions)
            if (base := self._base(index))
        }
        self._write_inputs(job.folder / FINAL, inputs)
        where = job.destination / FINAL
        return [
            f"For kcp.x's own final calculation with these α, the inputs are in {where}."
        ] * bool(inputs)

    def tables(self) -> list[Table]:
        rows = [
            [self.names[index], ", ".join(str(orbital + 1) for orbital in orbitals)]
            for index, orbitals in self.by_snapshot().items()
        ]
        return [Table("Orbitals to compute, from 1", ["snapshot", "orbitals"], rows)] * bool(rows)

    def _base(self, index: int) -> dict[str, Any] | None:
        folder = self.snapshots[index].folder if self.snapshots else None
        return find_input(folder) if folder else None

    def _write_inputs(self, root: Path, inputs: Mapping[int, dict[str, Any]]) -> dict[int, str]:
        """A folder for each. Earlier inputs give way unless they have been run."""
        for folder in subfolders(root) if root.is_dir() else []:
            if [path.name for path in folder.iterdir()] == [_INPUT]:
                (folder / _INPUT).unlink()
                folder.rmdir()
        (root / _SCRIPT).unlink(missing_ok=True)
        if not inputs:
            return {}
        taken = [_SCRIPT, *(path.name for path in root.glob("*"))]
        names = folder_names((f"snapshot-{index + 1}" for index in inputs), taken)
        for name, content in zip(names, inputs.values(), strict=True):
            write_json(root / name / _INPUT, content)
        steps = "".join(f"(cd {name} && koopmans run {_INPUT})\n" for name in names)
        write_atomically(root / _SCRIPT, f'set -e\ncd "$(dirname "$0")"\n{steps}')
        return {i: f"{root.name}/{name}/{_INPUT}" for i, name in zip(inputs, names, strict=True)}


def plan_labels(
    model: Model, predictions: Sequence[Prediction], snapshots: Sequence[Snapshot], tolerance: float
) -> Plan:
    """The cheapest labels that bring the expected mean eigenvalue error within the tolerance."""
    scale = 1 if all(p.info.hamiltonian for p in predictions) else _SHIFT
    error = scale * statistics.fmean(p.expected_error_meV for p in predictions)
    choices: list[tuple[int, int]] = []
    if error > tolerance:
        by_koopmans = any(snapshot.folder for snapshot in snapshots)
        companions = list(map(always_computed, snapshots)) if by_koopmans else None
        for choice in rank_orbitals(model, predictions, _OVERHEAD * by_koopmans, companions):
            choices.append((choice.snapshot, choice.orbital))
            if tolerance and scale * choice.remaining_meV <= tolerance:
                break
    return Plan([p.info.name for p in predictions], snapshots, choices, error, tolerance)


def first_labels(data: OrbitalDataset, snapshots: Sequence[Snapshot]) -> Plan:
    """Orbitals of the first snapshot that are unlike one another."""
    first = next(data.by_snapshot())
    chosen = diverse_orbitals(first, _FIRST_LABELS)
    chosen += always_computed(snapshots[0]) if snapshots and snapshots[0].folder else []
    choices = [(0, orbital) for orbital in sorted(set(chosen)) if first.alphas[orbital].isnan()]
    return Plan([info.name for info in data.snapshots], snapshots, choices)
