"""Ridge regression on standardized features: the paper's learner."""

from typing import Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled, standardize, standardizer
from koopnet.models.folds import folds
from koopnet.models.learners.moments import accumulate, shifted_solutions
from koopnet.runtime.errors import check_number


class Ridge(Learner):
    """Ridge regression on standardized features X, which minimizes ‖Xw + b − α‖² + λ‖w‖².

    Args:
        regularization: λ, or ``cv`` to choose it by 10-fold cross-validation.
    """

    def __init__(self, regularization: float | str = 1.0) -> None:
        if regularization != "cv":
            check_number("model.regularization", regularization, 0)
        self.regularization = regularization

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        if isinstance(self.regularization, str):
            candidates = torch.logspace(-6, 4, 21, dtype=torch.float64).to(data.features)
            chosen = candidates[validation_errors(data, candidates).argmin()]
        else:
            chosen = data.features.new_tensor(self.regularization)
        self.state = _solve(data, chosen[None]) | {"regularization": chosen}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return _predict(data, self.state)[:, 0]


def validation_errors(data: OrbitalDataset, candidates: Tensor) -> Tensor:
    """The mean absolute error in α over 10 folds, for each candidate λ."""
    errors = torch.zeros_like(candidates)
    for held in folds(data, 10):
        predicted = _predict(data.rows(held), _solve(data.rows(~held), candidates))
        errors += (predicted - data.alphas[held, None]).abs().sum(0)
    return errors / len(data)


def _solve(data: OrbitalDataset, candidates: Tensor) -> dict[str, Tensor]:
    state = standardizer(data.features) | {"intercept": data.alphas.mean()}
    targets = data.alphas - state["intercept"]
    count, width = data.features.shape
    if count < width:  # the dual problem is the smaller one
        x = standardize(data.features, state)
        return state | {"weights": x.T @ shifted_solutions(x @ x.T, targets, candidates)}
    moments = accumulate(
        lambda rows: torch.column_stack([standardize(data.features[rows], state), targets[rows]]),
        count,
    )
    return state | {"weights": shifted_solutions(moments[:-1, :-1], moments[:-1, -1], candidates)}


def _predict(data: OrbitalDataset, state: dict[str, Tensor]) -> Tensor:
    return standardize(data.features, state) @ state["weights"] + state["intercept"]
