"""Snapshots are computed in rounds, until each temperature's shift is within the tolerance."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from koopnet.core.snapshot import geometry_id
from koopnet.data import Cluster
from koopnet.runtime.progress import duration, note
from koopnet.thermal.averages import Average
from koopnet.thermal.edges import Edges
from koopnet.thermal.ensembles import Ensemble, Sample
from koopnet.thermal.snapshots import Computer


def sample(
    computer: Computer,
    ensembles: Sequence[Ensemble],
    polar: Sequence[Tensor | None],
    cluster: Cluster,
) -> list[Average]:
    """Within a round, no snapshot depends on another. So workers give what one process gives.

    Args:
        polar: For each ensemble, as :class:`Average` takes it.
    """
    folder, reference = computer.folder, computer.reference
    # One local worker would have a single thread, where this process has them all.
    alone = Cluster() if cluster.kind == "local" else replace(cluster, workers=1)
    _compute(computer, {"the perfect supercell": reference.atoms}, alone)
    _announce(computer, _snapshots(ensembles))
    # The most distorted snapshot goes ahead, since its labels will do for most of the rest.
    firsts = [next(iter(ensemble.snapshots.items())) for ensemble in ensembles]
    name, teacher = max(firsts, key=lambda first: float(reference.displacements(first[1]).norm()))
    _compute(computer, {name: teacher}, alone)
    computer = replace(computer, teachers=(teacher,))
    while True:
        _compute(computer, snapshots := _snapshots(ensembles), cluster)
        distinct = {geometry_id(atoms): atoms for atoms in snapshots.values()}.values()
        labelled = (atoms for atoms in distinct if folder.load(atoms).alphas.isfinite().any())
        computer = replace(computer, teachers=tuple(labelled))
        edges = Edges(computer.model())
        averages = [Average(e, folder, edges, p) for e, p in zip(ensembles, polar, strict=True)]
        unmet = [a.ensemble for a in averages if math.hypot(*a.errors) > computer.tolerance]
        if not [ensemble for ensemble in unmet if ensemble.grow()]:
            return averages
        _announce(computer, _snapshots(ensembles))


def _snapshots(ensembles: Sequence[Ensemble]) -> Sample:
    return {name: atoms for ensemble in ensembles for name, atoms in ensemble.snapshots.items()}


def _compute(computer: Computer, snapshots: Sample, cluster: Cluster) -> None:
    tasks = [(name, atoms) for name, atoms in snapshots.items() if not computer.folder.has(atoms)]
    cluster.map(computer, tasks, "Snapshots")


def _announce(computer: Computer, snapshots: Sample) -> None:
    seconds = computer.folder.load(computer.reference.atoms).seconds
    each = sum(time for step, time in seconds.items() if step not in ("uncoupled", "response"))
    if left := sum(not computer.folder.has(atoms) for atoms in snapshots.values()):
        total = duration(sum(seconds.values()) + (left - 1) * each)
        note(f"Snapshots to go: {left}, at about {duration(each)} each. One worker needs {total}.")
