"""What stands in for the screening calculation: a learner, or a model that is trained already."""

import json
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

from koopnet.core.plugins import classes_in
from koopnet.core.snapshot import Snapshot
from koopnet.data import OrbitalDataset, Resources, featurize
from koopnet.descriptors import Composite, Descriptor, Transitions, default_descriptor
from koopnet.descriptors.base import SnapshotDescriptor
from koopnet.models import Learner, Model, load_model, train
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.code import plugin_digest
from koopnet.storage.files import PathLike
from koopnet.storage.tensor_files import digest

if TYPE_CHECKING:
    from koopnet.engine.calculation import Uncoupled


@dataclass(frozen=True)
class Surrogate:
    """A command's ``model``, ``descriptor`` and ``checkpoint``.

    Attributes:
        learner: It is trained anew on the labels so far, unless there is a checkpoint.
        descriptor: Nothing for the default one.
        resources: Where both run.
        checkpoint: A model that is taken as it is. Labels then correct only their own snapshot.
        is_default: Whether the user left all three to the command.
    """

    learner: Learner
    descriptor: Descriptor | None = None
    resources: Resources = field(default_factory=Resources)
    checkpoint: Model | None = None
    is_default: bool = True

    @classmethod
    def chosen(
        cls,
        default: Learner,
        resources: Resources,
        model: Learner | Model | None = None,
        descriptor: Descriptor | None = None,
        checkpoint: PathLike | Model | None = None,
        usual: Descriptor | None = None,
    ) -> "Surrogate":
        """The user's choice, in place of the ``default`` learner and the ``usual`` descriptor."""
        if isinstance(model, Model) and checkpoint is None:
            model, checkpoint = None, model
        if not isinstance(learner := default if model is None else model, Learner):
            raise KoopnetError(
                f"model is a {type(model).__name__}. Give a learner, such as "
                "koopnet.models.Pretrained(), or a trained one as checkpoint."
            )
        own = descriptor is not None and (
            usual is None or descriptor.settings() != usual.settings()
        )
        free = not own and learner.settings() == default.settings()
        if checkpoint is None:
            if own and learner.settings() == default.settings():
                _check_takes_any(learner)
            return cls(learner, descriptor_for(descriptor, [learner]), resources, None, free)
        if not free:
            raise KoopnetError("a checkpoint has its own model and descriptor, so give it alone")
        if not isinstance(checkpoint, Model):
            checkpoint = load_model(checkpoint, resources.device)
        return cls(checkpoint.learner, checkpoint.descriptor, resources, checkpoint, False)

    @property
    def parts(self) -> list[Descriptor]:
        return Composite([self.descriptor or default_descriptor()]).parts

    @property
    def uncoupled(self) -> "Uncoupled":
        """The response that the engine must compute for a snapshot's features."""
        if any(part.reads_response for part in self.parts):
            return True
        return "cheap" if any(isinstance(part, Transitions) for part in self.parts) else False

    def needs_labels(self, data: OrbitalDataset) -> bool:
        return self.checkpoint is None and self.learner.needs_labels(data)

    def features(self, snapshots: Sequence[Snapshot]) -> OrbitalDataset:
        if self.checkpoint:
            self.checkpoint.check_fits(snapshots)
        # What the engine has stored is quicker to read again than to look up.
        stored = all(isinstance(p, SnapshotDescriptor) and not p.runs_engine for p in self.parts)
        own_run = stored and all(snapshot.response for snapshot in snapshots)
        resources = Resources(self.resources.device, cache=False) if own_run else self.resources
        return featurize(snapshots, self.descriptor, resources)

    def fit(self, data: OrbitalDataset) -> Model:
        return self.checkpoint or train(data, self.learner, self.resources.device, trust="all")

    def without_response(self) -> "Surrogate":
        """A copy whose default descriptor leaves out the costly uncoupled response."""
        lean = Composite([part for part in default_descriptor().parts if not part.reads_response])
        return self if self.descriptor else replace(self, descriptor=lean)

    def in_this_process(self) -> "Surrogate":
        """A copy without workers, for single snapshots."""
        return replace(self, resources=replace(self.resources, cluster=Resources().cluster))

    def digest(self) -> str:
        """A hash of all that its predictions depend on, beyond the labels."""
        plugins = [self.learner, *self.parts]
        settings = json.dumps([plugin.settings() for plugin in plugins], sort_keys=True)
        code = plugin_digest(*chain(*map(classes_in, plugins)))
        state = self.learner.state if self.checkpoint else {}
        return digest(settings, code or uuid.uuid4().hex, *(state[key] for key in sorted(state)))


def _check_takes_any(default: Learner) -> None:
    if default.descriptor() is not None:
        raise KoopnetError(
            f"{default.name} has its own features. To use another descriptor, choose a learner "
            "that takes any, such as model=bayesian."
        )


def descriptor_for(descriptor: Descriptor | None, learners: Iterable[Learner]) -> Descriptor | None:
    """The user's descriptor, with whatever the learners are made for, or that alone if all are."""
    learners = list(learners)
    own = [found for learner in learners if (found := learner.descriptor()) is not None]
    general = len(own) < len(learners) or not own
    parts = Composite([descriptor or default_descriptor()]).parts if general else []
    count = len(parts)
    for part in chain(*(one.parts for one in own)):
        parts += [part] * (part.settings() not in [other.settings() for other in parts])
    for part in chain(*(learner.extra_descriptors() for learner in learners)):
        names = {feature.name for other in parts for feature in other.features}
        parts += [part] * any(feature.name not in names for feature in part.features)
    return Composite(parts) if len(parts) > count else descriptor
