"""The labels that a tolerance takes, and the inputs that compute them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.labelling.loop import ActiveLearning
from koopnet.models import Prediction
from koopnet.models.uncertainty.suspects import Suspect
from koopnet.report.sentences import count
from koopnet.report.tables import Table, write_csv
from koopnet.workflows.screening.folder import LABELS, ScreenFolder
from koopnet.workflows.screening.next_runs import Code


@dataclass(frozen=True)
class Plan:
    """What to compute next.

    Attributes:
        choices: (snapshot, orbital), each from 0.
        error_meV: The mean eigenvalue error to expect now.
        tolerance_meV: The one to reach, if it can be told yet.
    """

    choices: list[tuple[int, int]]
    error_meV: float | None = None
    tolerance_meV: float | None = None

    def by_snapshot(self) -> dict[int, list[int]]:
        groups = itertools.groupby(sorted(self.choices), lambda choice: choice[0])
        return {index: [orbital for _, orbital in group] for index, group in groups}


class Planner:
    """Chooses among the orbitals that can be computed. A suspect label is computed once more.

    Args:
        data: Without its suspect labels.
        codes: The one behind each of its snapshots.
        suspects: The labels that were left out.
    """

    def __init__(
        self, data: OrbitalDataset, codes: Sequence[Code], suspects: Sequence[Suspect]
    ) -> None:
        self.data, self.codes = data, codes
        self.names = [info.name for info in data.snapshots]
        self.sizes = data.snapshot.bincount().tolist()
        own = {(s.snapshot, s.orbital): s for s in suspects if s.snapshot < len(self.names)}
        self.repeats = [place for place, s in own.items() if not s.origin or s.origin.runs == 1]
        self.hopeless = own.keys() - self.repeats

    def plan(self, loop: ActiveLearning, predictions: Sequence[Prediction]) -> Plan:
        """The cheapest labels that bring the expected mean eigenvalue error within tolerance."""
        needed = loop.ranked(
            predictions,
            self.repeats,
            overhead=max(code.overhead for code in self.codes),
            companions=[code.companions() for code in self.codes],
            candidates=list(map(self._candidates, range(len(predictions)))),
        )
        choices = [place for place in needed if place not in self.hopeless]
        return Plan(choices, loop.error(predictions), loop.tolerance)

    def first_labels(self, loop: ActiveLearning) -> Plan | None:
        """Unlike orbitals of the first snapshot, if the learner lacks any label of a filling."""
        if not loop.first_labels(0, least=1):
            return None
        chosen = loop.first_labels(0, candidates=self._candidates(0))
        chosen += self.codes[0].companions()
        choices = {(0, orbital) for orbital in chosen if self.data.alphas[orbital].isnan()}
        return Plan(sorted({*choices, *self.repeats} - self.hopeless))

    def write(self, plan: Plan, folder: ScreenFolder) -> str:
        """The list and the inputs. Returns what to tell the user."""
        wanted, repeating = plan.by_snapshot(), {index for index, _ in self.repeats}
        tasks = {i: self.codes[i].labelling(wanted[i], i in repeating) for i in wanted}
        inputs = {index: task for index, task in tasks.items() if task}
        paths = folder.write_inputs(LABELS, inputs)
        rows = [(self.names[index], orbital + 1) for index, orbital in plan.choices]
        table = folder.path / "suggested_orbitals.csv"
        write_csv(table, pd.DataFrame(rows, columns=["snapshot", "orbital"]))
        runs = [
            {"snapshot": self.names[i], "orbitals": [o + 1 for o in own], "input": paths.get(i)}
            for i, own in wanted.items()
        ]
        folder.write_plan({"tolerance_meV": plan.tolerance_meV, "runs": runs})
        if not wanted:
            return self._no_more(plan)
        need = f"{self._goal(plan)} takes {count(len(rows), 'more label')}, "
        need += f"in {count(len(wanted), 'snapshot')}."
        if len(inputs) < len(wanted):
            return (
                f"{need} {table} lists them. "
                "No koopmans input of the run lies beside it, so none could be written for them."
            )
        return f"{need} Compute them with {folder.command(LABELS)}, and then repeat this command."

    def tables(self, plan: Plan) -> list[Table]:
        rows = [
            [self.names[index], ", ".join(str(orbital + 1) for orbital in orbitals)]
            for index, orbitals in plan.by_snapshot().items()
        ]
        return [Table("Orbitals to compute, from 1", ["snapshot", "orbitals"], rows)] * bool(rows)

    def _goal(self, plan: Plan) -> str:
        if plan.tolerance_meV is None or plan.error_meV is None:
            return "A start"
        if plan.error_meV <= plan.tolerance_meV:
            return "Replacing what is suspect"
        return f"Reaching {plan.tolerance_meV:g} meV"

    def _no_more(self, plan: Plan) -> str:
        tolerance, error = plan.tolerance_meV, plan.error_meV
        if self.hopeless and (tolerance is None or error is None or error > tolerance):
            return "The labels that would help are still suspect after a second calculation."
        return f"No more labels are needed for tolerance_meV={tolerance:g}."

    def _candidates(self, index: int) -> Tensor:
        if (mask := self.codes[index].candidates()) is None:
            mask = torch.ones(self.sizes[index], dtype=torch.bool)
        mask[[orbital for snapshot, orbital in self.hopeless if snapshot == index]] = False
        return mask
