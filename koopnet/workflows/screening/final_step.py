"""The other code's final calculations with the predicted α: their inputs, and their check."""

from collections.abc import Sequence
from dataclasses import dataclass

from koopnet.core.snapshot import Snapshot
from koopnet.models import Prediction
from koopnet.report.sentences import count
from koopnet.runtime.errors import warn
from koopnet.workflows.screening.folder import FINAL, ScreenFolder
from koopnet.workflows.screening.next_runs import Code

_FAULTS = {
    "reordered": "made its orbitals in another order, so some got another's α",
    "other orbitals": "made other orbitals than those that the α were predicted for",
    "outdated": "was run with earlier α than these",
    "unchecked": "cannot be checked, since there are no two Hamiltonians to tell its orbitals by",
    "other run": "belongs to none of these snapshots",
}


@dataclass(frozen=True)
class FinalStep:
    """The final runs. ``runs`` has each finished one's ``folder``, ``snapshot`` and ``verdict``."""

    runs: list[dict[str, str | None]]
    sentences: list[str]


def final_step(
    folder: ScreenFolder,
    snapshots: Sequence[Snapshot],
    codes: Sequence[Code],
    predictions: Sequence[Prediction],
) -> FinalStep:
    """Check the finished runs, and write an input for each snapshot that has no right one."""
    alphas, done, runs, faults = [p.alphas for p in predictions], set(), [], []
    for run in folder.final_runs():
        index = next((i for i, s in enumerate(snapshots) if run.is_of(s)), None)
        verdict, name = "other run", None
        if index is not None:
            snapshot, name = snapshots[index], snapshots[index].name
            # If the order was another, the next run will most likely repeat it.
            verdict, alphas[index] = run.check(snapshot.hamiltonian, predictions[index].alphas)
        if verdict == "right":
            done.add(name)
        else:
            faults.append(f"{run.folder} {_FAULTS[verdict]}. Do not rely on its levels.")
        runs.append({"folder": f"{FINAL}/{run.folder.name}", "snapshot": name, "verdict": verdict})
    tasks = {
        index: codes[index].final(predictions[index].alphas, alphas[index])
        for index, snapshot in enumerate(snapshots)
        if snapshot.name not in done
    }
    inputs, code = {index: task for index, task in tasks.items() if task}, codes[0].name
    folder.write_inputs(FINAL, inputs)

    for fault in faults:
        warn(fault)
    sentences = [f"Warning: {fault}" for fault in faults[:5]]
    if done:
        sentences.append(
            f"For {count(len(done), 'snapshot')}, {code}'s final calculation had each α on the "
            "orbital that it was predicted for."
        )
    if inputs:
        sentences.append(
            f"For {code}'s own final calculation with these α, run {folder.command(FINAL)}. Then "
            "repeat this command: it checks that each α reached its orbital."
        )
    return FinalStep(runs, sentences)
