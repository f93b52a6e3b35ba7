"""The ``data`` block of the settings: what to load, and how to split it."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from koopnet.core.material import Material
from koopnet.data import OrbitalDataset, Resources, featurize, load_dataset, read
from koopnet.data.reading import holds_only_features, locate, stores_features
from koopnet.data.several import joined
from koopnet.descriptors import Descriptor
from koopnet.evaluation.metrics import leave_out, with_any_label
from koopnet.labelling.surrogate import descriptor_for
from koopnet.models import Learner, Model
from koopnet.models.uncertainty.suspects import Trust, named
from koopnet.runtime.errors import KoopnetError, blame, check_choice, check_number


@dataclass(frozen=True)
class DataSource:
    path: str | Sequence[str]
    n_train: int | None = None
    skip_unfinished: bool = False
    test: Sequence[str] | str | None = None
    trust: Trust = None

    def __post_init__(self) -> None:
        if self.n_train is not None:
            check_number("data.n_train", self.n_train, 0, whole=True)
        named(self.trust)
        if not self.paths:
            raise KoopnetError("data.path=[] names no data")

    def __str__(self) -> str:
        return ", ".join(self.paths)

    @property
    def paths(self) -> list[str]:
        return (
            list(map(str, self.path)) if isinstance(self.path, list | tuple) else [str(self.path)]
        )

    def load(
        self, descriptor: Descriptor | None, resources: Resources, learners: Iterable[Learner] = ()
    ) -> OrbitalDataset:
        learners = list(learners)
        stored = all(holds_only_features(locate(path)) for path in self.paths)
        if not stored or (learners and all(learner.descriptor() for learner in learners)):
            descriptor = descriptor_for(descriptor, learners)
        return load_dataset(self.paths, descriptor, resources, skip_unfinished=self.skip_unfinished)

    def load_for(self, model: Model, checkpoint: Path, resources: Resources) -> OrbitalDataset:
        def load(path: str) -> OrbitalDataset:
            if stores_features(locate(path)):
                with blame(checkpoint):
                    return load_dataset(path, model.descriptor, resources).with_parts(model.parts)
            snapshots = read(path, skip_unfinished=self.skip_unfinished)
            with blame(checkpoint):
                model.check_fits(snapshots)
            return featurize(snapshots, model.descriptor, resources).with_parts(model.parts)

        return model.prepare(joined(self.paths, load))

    def holds_out(self, data: OrbitalDataset) -> bool:
        """Whether the test snapshots are those of certain materials."""
        return self.test is not None or all(info.split for info in data.snapshots)

    def split(self, data: OrbitalDataset, share: float) -> tuple[OrbitalDataset, OrbitalDataset]:
        """Training and test snapshots. If nothing else decides, this share of them trains.

        With ``n_train=0``, all snapshots train without their labels, which only a prior can use.
        """
        known = with_any_label(data)
        if self.n_train == 0:
            held = self._by_material(known)[1] if self.holds_out(known) else known
            return data.without_labels(data.alphas.isfinite()), held
        if len(known) == 0:
            raise KoopnetError(
                f"{self}: no snapshot has ab initio screening parameters (labels), "
                "so there is nothing to train on. Use `koopnet predict` for unlabelled runs."
            )
        known = _taking_turns(known) if len(self.paths) > 1 else known
        pool, test = self._by_material(known) if self.holds_out(known) else (known, None)
        count = len(pool.snapshots)
        if self.n_train is not None and self.n_train > count:
            raise KoopnetError(
                f"data.n_train={self.n_train}, but {self} has {count} labelled snapshot(s)"
                + " to train on" * (test is not None)
            )
        if test is not None:
            return pool.split(self.n_train)[0] if self.n_train else pool, test
        training, test = known.split(self.n_train or max(1, round(share * count)))
        return training, leave_out(test, {info.placement for info in training.snapshots})

    def _by_material(self, data: OrbitalDataset) -> tuple[OrbitalDataset, OrbitalDataset]:
        held = [info.split == "test" for info in data.snapshots]
        if self.test is not None:
            formulas = self.test if isinstance(self.test, list | tuple) else [self.test]
            chosen = [Material(str(formula), None, None).composition for formula in formulas]
            for composition in chosen:
                check_choice("data.test", composition, {i.composition for i in data.snapshots})
            held = [info.composition in chosen for info in data.snapshots]
        test = data.snapshot.new_tensor(held).bool()[data.snapshot]
        return data.rows(~test), data.rows(test)


def _taking_turns(data: OrbitalDataset) -> OrbitalDataset:
    """The first snapshot of each run, then the second, and so on."""
    runs: dict[str, list[OrbitalDataset]] = {}
    for one in data.by_snapshot():
        runs.setdefault(one.snapshots[0].name.partition("/")[0], []).append(one)
    turns = itertools.chain(*itertools.zip_longest(*runs.values()))
    return OrbitalDataset.concatenate([one for one in turns if one is not None])
