"""The engine's part of ``run``: every snapshot computed, and saved as soon as it is."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase import Atoms

from koopnet.core.devices import pick_device
from koopnet.core.errors import KoopnetError, collected_warnings
from koopnet.core.progress import progress
from koopnet.data import Cluster
from koopnet.engine.calculation import Calculation, Uncoupled
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.run_folder import RunFolder
from koopnet.workflows.active_labelling import ActiveLabeller


@dataclass(frozen=True)
class Computer:
    """Brings single snapshots up to date. It is small, so that it can be sent to a worker."""

    folder: RunFolder
    settings: EngineSettings
    device: str
    uncoupled: Uncoupled = True  # whether snapshots without labels get that response

    def is_done(self, name: str, labelled: bool) -> bool:
        return self.folder.has(name) and (
            not labelled or bool(self.folder.load(name).alphas.isfinite().all())
        )

    def __call__(self, task: tuple[str, Atoms, bool]) -> None:
        name, atoms, labelled = task
        if not self.is_done(name, labelled):  # a worker may have died just after saving it
            self.compute(name, atoms, lambda calculation: calculation.run(labelled, self.uncoupled))

    def compute(self, name: str, atoms: Atoms, work: Callable[[Calculation], Record]) -> bool:
        """Whether it succeeded. A failure is noted beside the results, and stops nothing."""
        earlier = self.folder.load(name) if self.folder.has(name) else None
        try:
            # A worker's warnings would reach nobody, so they are stored for the report.
            with collected_warnings() as doubts:
                record = work(Calculation(atoms, self.settings, pick_device(self.device), earlier))
        except (KoopnetError, np.linalg.LinAlgError, RuntimeError, MemoryError) as error:
            self.folder.fail(name, str(error) or "out of memory. Lower engine.memory_gb.")
            return False
        self.folder.save(name, record.with_doubts(doubts))
        return True


def label_first(
    computer: Computer, frames: Mapping[str, Atoms], count: int, cluster: Cluster
) -> None:
    """Label the first ``count`` snapshots that succeed, and compute the rest without labels."""
    failed: set[str] = set()
    untried, missing = iter(frames), count
    while waiting := list(itertools.islice(untried, missing)):
        tasks = [(name, frames[name], True) for name in waiting if not computer.is_done(name, True)]
        cluster.map(computer, tasks, "Labelled snapshots")
        lost = {name for name in waiting if not computer.is_done(name, True)}
        failed |= lost
        missing = len(lost)
    rest = [
        (name, atoms, False)
        for name, atoms in frames.items()
        if name not in failed and not computer.folder.has(name)
    ]
    cluster.map(computer, rest, "Other snapshots")


def label_actively(
    computer: Computer, frames: Mapping[str, Atoms], labeller: ActiveLabeller, cluster: Cluster
) -> None:
    """Label while each ground state is at hand. Return to a snapshot only if it falls short."""
    pending = dict(frames)
    if cluster.kind != "serial":
        label_first(computer, frames, 0, cluster)
        pending = {name: atoms for name, atoms in frames.items() if computer.folder.has(name)}

    def refine(name: str) -> None:
        work = partial(labeller.refine, name, uncoupled=computer.uncoupled)
        if not computer.compute(name, frames[name], work):
            labeller.forget(name)

    for name in progress(pending, "Snapshots"):
        if computer.folder.has(name):
            labeller.add(name, computer.folder.load(name))
        else:
            refine(name)
    while unmet := labeller.first_unmet():
        refine(unmet)
