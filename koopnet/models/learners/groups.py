"""A learner that sees only some groups of features."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, Wrapper
from koopnet.runtime.errors import KoopnetError


class FeatureGroups(Wrapper):
    """Hides from ``learner`` every feature outside ``groups``, as for an ablation."""

    def __init__(self, learner: Learner, groups: Sequence[str]) -> None:
        if not isinstance(groups, list | tuple) or not groups:
            raise KoopnetError(
                f"model.groups={groups} must be a list, such as [power_spectrum,field]"
            )
        super().__init__(learner)
        self.groups = list(groups)
        self.has_prior, self.knows_common_errors = learner.has_prior, learner.knows_common_errors

    def fit(self, data: OrbitalDataset) -> Self:
        self.state = self.learner.fit(data.with_groups(self.groups)).state
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return self.learner.predict(data.with_groups(self.groups))

    def covariance(self, data: OrbitalDataset) -> Tensor | None:
        return self.learner.covariance(data.with_groups(self.groups))

    def groups_seen(self, data: OrbitalDataset) -> list[str]:
        return self.learner.groups_seen(data.with_groups(self.groups))

    def needs_labels(self, data: OrbitalDataset) -> bool:
        return self.learner.needs_labels(data.with_groups(self.groups))

    def loss_curves(self) -> dict[str, list[float]]:
        return self.learner.loss_curves()

    def load_state(self, state: dict[str, Tensor]) -> None:
        self.state = state
        self.learner.load_state(state)
