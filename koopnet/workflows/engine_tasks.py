"""The engine's part of ``run``: every snapshot computed, and saved as soon as it is."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase import Atoms

from koopnet.data import Cluster
from koopnet.engine.calculation import Calculation, Uncoupled
from koopnet.engine.cost import advice_for, announce, check_fits, cost_of, lack_of_memory
from koopnet.engine.preparation import prepare
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.run_folder import RunFolder
from koopnet.engine.system.system import System
from koopnet.labelling.loop import ActiveLearning, Rounds
from koopnet.labelling.surrogate import Surrogate
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import KoopnetError, collected_warnings
from koopnet.runtime.memory import usable_bytes
from koopnet.runtime.progress import progress, timed

_ROUNDS = Rounds(most=8, growth=0.25)


@dataclass(frozen=True)
class FrameSolver:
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
            work = partial(Calculation.run, label=labelled, uncoupled=self.uncoupled)
            self.compute(name, atoms, work, labelled)

    def compute(
        self, name: str, atoms: Atoms, work: Callable[[Calculation], Record], labelled: bool = True
    ) -> bool:
        """Whether it succeeded. A failure is noted beside the results, and stops nothing."""
        earlier = self.folder.load(name) if self.folder.has(name) else None
        try:
            # A worker's warnings would reach nobody, so they are stored for the report.
            with collected_warnings() as warnings:
                system = earlier.system if earlier else prepare(atoms, self.settings)
                check_fits(system, cost_of(system, self.settings, labelled), advice_for(system))
                with lack_of_memory(f"Lower engine.memory_gb. {advice_for(system)}"):
                    device = pick_device(self.device)
                    record = work(Calculation(system, self.settings, device, earlier))
        except (KoopnetError, np.linalg.LinAlgError, RuntimeError) as error:
            self.folder.fail(name, str(error))
            return False
        self.folder.save(name, record.with_warnings(warnings))
        return True


def check_cost(
    solver: FrameSolver, system: System, names: Sequence[str], labels: int, cluster: Cluster
) -> None:
    """Check the cost of frames like that ``system``, of which the first ``labels`` get those."""
    costs = [cost_of(system, solver.settings, labelled) for labelled in (False, True)]
    left = [costs[i < labels] for i, name in enumerate(names) if not solver.folder.has(name)]
    if left and cluster.here:  # any other worker checks its own machine
        advice, at_once = advice_for(system), min(cluster.here, len(left))
        if max(left) > costs[0] and costs[0].memory < usable_bytes():
            advice = "Lower engine.memory_gb, or predict all α with model=pretrained n_labelled=0."
        check_fits(system, max(left), advice, at_once)
    announce(sum(cost.seconds for cost in left))


def label_first(
    solver: FrameSolver, frames: Mapping[str, Atoms], count: int, cluster: Cluster
) -> None:
    """Label the first ``count`` snapshots that succeed, and compute the rest without labels."""
    failed: set[str] = set()
    untried, missing = iter(frames), count
    while waiting := list(itertools.islice(untried, missing)):
        tasks = [(name, frames[name], True) for name in waiting if not solver.is_done(name, True)]
        cluster.map(solver, tasks, "Labelled snapshots")
        lost = {name for name in waiting if not solver.is_done(name, True)}
        failed |= lost
        missing = len(lost)
    rest = [
        (name, atoms, False)
        for name, atoms in frames.items()
        if name not in failed and not solver.folder.has(name)
    ]
    cluster.map(solver, rest, "Other snapshots")


def label_actively(
    solver: FrameSolver,
    frames: Mapping[str, Atoms],
    surrogate: Surrogate,
    tolerance_meV: float,
) -> dict[str, float]:
    """Label while each ground state is in memory, and return to a snapshot only if it falls short.

    Returns the seconds that the descriptors and the learning took.
    """
    pending, cluster = dict(frames), surrogate.resources.cluster
    loop = ActiveLearning(surrogate.in_this_process(), tolerance_meV, _ROUNDS)
    if cluster.kind != "serial":
        label_first(solver, frames, 0, cluster)
        pending = {name: atoms for name, atoms in frames.items() if solver.folder.has(name)}

    def add(name: str, record: Record) -> None:
        with timed(loop.seconds, "descriptors"):
            loop.add(name, loop.surrogate.features([record.snapshot(name)]))

    def labelled(name: str, calculation: Calculation) -> Record:
        record = calculation.run(False, solver.uncoupled)
        if name not in loop.data:
            add(name, record)
        loop.refine(name, lambda orbitals: calculation.label(orbitals).alphas)
        return calculation.result()

    def refine(name: str) -> None:
        if not solver.compute(name, frames[name], partial(labelled, name)):
            loop.forget(name)

    for name in progress(pending, "Snapshots"):
        if solver.folder.has(name):
            add(name, solver.folder.load(name))
        else:
            refine(name)
    while unmet := next(filter(loop.choose, loop.data), None):
        refine(str(unmet))
    return loop.seconds
