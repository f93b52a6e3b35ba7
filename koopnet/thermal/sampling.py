"""Snapshots are computed in rounds, until each temperature's shift is within the tolerance."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from koopnet.core.snapshot import geometry_id
from koopnet.data import Cluster
from koopnet.runtime.progress import duration, note
from koopnet.thermal.averages import ThermalAverage
from koopnet.thermal.ensembles import Ensemble, Sample
from koopnet.thermal.snapshots import SnapshotSolver


def sample(
    solver: SnapshotSolver,
    ensembles: Sequence[Ensemble],
    polar: Sequence[Tensor],
    cluster: Cluster,
) -> list[ThermalAverage]:
    """Each ensemble's average.

    No snapshot of a round depends on another, so workers change nothing.

    Args:
        polar: For each ensemble, as :class:`ThermalAverage` takes it.
    """
    folder, reference = solver.folder, solver.reference
    # One local worker would have a single thread, where this process has them all.
    alone = Cluster() if cluster.kind == "local" else replace(cluster, workers=1)
    done: set[str] = set()

    def compute(snapshots: Sample, where: Cluster) -> None:
        """A stored snapshot is looked at too, since this model may need more of its labels."""
        tasks = {geometry_id(atoms): (name, atoms) for name, atoms in snapshots.items()}
        where.map(solver, [task for key, task in tasks.items() if key not in done], "Snapshots")
        done.update(tasks)

    compute({"the perfect supercell": reference.atoms}, alone)
    _announce(solver, _snapshots(ensembles))
    # The most distorted snapshot goes ahead, since its labels will do for most of the rest.
    firsts = [next(iter(ensemble.snapshots.items())) for ensemble in ensembles]
    name, teacher = max(firsts, key=lambda first: float(reference.displacements(first[1]).norm()))
    compute({name: teacher}, alone)
    solver = replace(solver, teachers=() if solver.is_perfect(teacher) else (teacher,))
    while True:
        compute(snapshots := _snapshots(ensembles), cluster)
        distinct = {geometry_id(atoms): atoms for atoms in snapshots.values()}.values()
        distorted = (atoms for atoms in distinct if not solver.is_perfect(atoms))
        labelled = (atoms for atoms in distorted if folder.load(atoms).alphas.isfinite().any())
        solver = replace(solver, teachers=tuple(labelled))
        loop = solver.learning()
        averages = [
            ThermalAverage(e, solver, loop, p) for e, p in zip(ensembles, polar, strict=True)
        ]
        unmet = [
            a.ensemble for a in averages if math.hypot(*a.errors) > solver.tolerance_meV / 1000
        ]
        if not [ensemble for ensemble in unmet if ensemble.grow()]:
            return averages
        _announce(solver, _snapshots(ensembles))


def _snapshots(ensembles: Sequence[Ensemble]) -> Sample:
    return {name: atoms for ensemble in ensembles for name, atoms in ensemble.snapshots.items()}


def _announce(solver: SnapshotSolver, snapshots: Sample) -> None:
    seconds = solver.folder.load(solver.reference.atoms).seconds
    each = sum(time for step, time in seconds.items() if step not in ("uncoupled", "response"))
    if left := sum(not solver.folder.has(atoms) for atoms in snapshots.values()):
        total = duration(sum(seconds.values()) + (left - 1) * each)
        note(f"Snapshots to go: {left}, at about {duration(each)} each. One worker needs {total}.")
