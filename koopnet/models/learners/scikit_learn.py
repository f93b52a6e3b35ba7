"""Any scikit-learn regressor as a learner."""

from typing import Any, Self

from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled, standardize, standardizer
from koopnet.runtime.errors import KoopnetError


class ScikitLearn(Learner):
    """Gives ``regressor`` standardized features. It gets no checkpoint, as that would be a pickle.

    Args:
        regressor: Unfitted. It is cloned for each fit.
        seed: For each ``random_state`` in it that is not set.
    """

    can_save = False

    def __init__(self, regressor: Any, seed: int = 0) -> None:
        if not all(hasattr(regressor, method) for method in ("fit", "predict", "get_params")):
            raise KoopnetError(
                "model._target_ must be a koopnet.Learner or a scikit-learn regressor"
            )
        self.regressor, self.seed = regressor, seed

    def fit(self, data: OrbitalDataset) -> Self:
        from sklearn.base import clone  # slow to import

        data = labelled(data)
        self.state = standardizer(data.features)
        parameters = self.regressor.get_params().items()
        seeds = {
            k: self.seed for k, value in parameters if k.endswith("random_state") and value is None
        }
        self._fitted = clone(self.regressor).set_params(**seeds)
        try:
            self._fitted.fit(self._inputs(data), data.alphas.cpu().numpy())
        except ValueError as error:
            raise KoopnetError(f"model {type(self.regressor).__name__}: {error}") from None
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return data.features.new_tensor(self._fitted.predict(self._inputs(data))).flatten()

    def _inputs(self, data: OrbitalDataset) -> Any:
        return standardize(data.features, self.state).detach().cpu().numpy()
