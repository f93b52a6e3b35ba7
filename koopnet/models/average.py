"""The paper's "average" baseline."""

from typing import Self

from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled


class Average(Learner):
    """Predicts the mean of the training α. The paper splits it by filling."""

    def fit(self, data: OrbitalDataset) -> Self:
        self.state = {"alpha": labelled(data).alphas.mean()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return self.state["alpha"].repeat(len(data))
