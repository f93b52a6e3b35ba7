"""Labelling a trajectory one orbital at a time, until the expected error meets a tolerance."""

import itertools
from dataclasses import replace

from koopnet.data import OrbitalDataset, Resources, featurize
from koopnet.data.cluster import Cluster
from koopnet.descriptors import Descriptor
from koopnet.engine.calculation import Calculation, Uncoupled
from koopnet.engine.record import Record
from koopnet.evaluation.selection import FIRST_LABELS, diverse_orbitals, labels_needed
from koopnet.models import Learner, Model, train
from koopnet.runtime.progress import timed

_ROUND = 8  # labels between fits: at least this many, or a quarter of those so far


class ActiveLabeller:
    """Holds the features and the labels of the snapshots so far, and a model fitted to them."""

    def __init__(
        self,
        learner: Learner,
        descriptor: Descriptor | None,
        resources: Resources,
        tolerance_meV: float,
    ) -> None:
        self.learner, self.descriptor, self.tolerance = learner, descriptor, tolerance_meV
        self.resources = replace(resources, cluster=Cluster())
        self.data: dict[str, OrbitalDataset] = {}
        self.seconds = {"descriptors": 0.0, "learning": 0.0}
        self._model: Model | None = None

    def add(self, name: str, record: Record) -> None:
        if name in self.data:
            self.data[name] = replace(self.data[name], alphas=record.alphas)
        else:
            with timed(self.seconds, "descriptors"):
                self.data[name] = featurize(
                    [record.snapshot(name)], self.descriptor, self.resources
                )
        if record.alphas.isfinite().any():
            self._model = None

    def refine(self, name: str, calculation: Calculation, uncoupled: Uncoupled = True) -> Record:
        """Label this snapshot's orbitals until it meets the tolerance."""
        self.add(name, record := calculation.run(False, uncoupled))
        while orbitals := self.wanted(name):
            self.add(name, record := calculation.run(orbitals, uncoupled))
        return record

    def wanted(self, name: str) -> list[int]:
        """The orbitals to label next. None, once the snapshot meets the tolerance."""
        data = self.data[name]
        unknown = data.alphas.isnan().nonzero()[:, 0]
        labels = sum(int(other.alphas.isfinite().sum()) for other in self.data.values())
        if len(unknown) == 0:
            return []
        if labels < 2 * FIRST_LABELS and self.learner.needs_labels(data):
            return unknown[diverse_orbitals(data.rows(unknown), FIRST_LABELS)].tolist()
        (prediction,) = self.model().estimate(data)
        needed = labels_needed(self.model(), [prediction.with_labels()], self.tolerance)
        return [orbital for _, orbital in itertools.islice(needed, max(_ROUND, labels // 4))]

    def first_unmet(self) -> str | None:
        return next((name for name in self.data if self.wanted(name)), None)

    def forget(self, name: str) -> None:
        self.data.pop(name, None)
        self._model = None

    def model(self) -> Model:
        if self._model is None:
            known = [self.data[name] for name in sorted(self.data)]
            known = known if self.learner.has_prior else [data.labelled() for data in known]
            with timed(self.seconds, "learning"):
                data = OrbitalDataset.concatenate(known)
                self._model = train(data, self.learner, self.resources.device, trust="all")
        return self._model
