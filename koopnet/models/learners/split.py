"""Separate learners for occupied and empty orbitals."""

import copy
from typing import Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, Wrapper, labelled
from koopnet.runtime.errors import KoopnetError


class SplitByFilling(Wrapper):
    """Fits one copy of ``learner`` to the occupied orbitals, and one to the empty ones."""

    def __init__(self, learner: Learner) -> None:
        super().__init__(learner)
        self._halves: dict[str, Learner] = {}

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        self._halves = {
            name: copy.deepcopy(self.learner).fit(data.rows(rows))
            for name, rows in data.fillings().items()
        }
        halves = self._halves.items()
        self.state = {f"{name}.{k}": v for name, half in halves for k, v in half.state.items()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        alphas = torch.zeros_like(data.unrelaxed)
        for name, rows in data.fillings().items():
            alphas[rows] = self._half(name).predict(data.rows(rows))
        return alphas

    def covariance(self, data: OrbitalDataset) -> Tensor | None:
        result = data.unrelaxed.new_zeros(len(data), len(data))
        for name, rows in data.fillings().items():
            if (block := self._half(name).covariance(data.rows(rows))) is None:
                return None
            result[rows[:, None], rows] = block
        return result

    def loss_curves(self) -> dict[str, list[float]]:
        halves = self._halves.items()
        return {f"{k}_{name}": v for name, half in halves for k, v in half.loss_curves().items()}

    def load_state(self, state: dict[str, Tensor]) -> None:
        self.state = state
        for name in {key.partition(".")[0] for key in state}:
            own = {k.partition(".")[2]: v for k, v in state.items() if k.startswith(f"{name}.")}
            self._halves.setdefault(name, copy.deepcopy(self.learner)).load_state(own)

    def _half(self, name: str) -> Learner:
        if name not in self._halves:
            raise KoopnetError(
                f"the model is split by filling, and was trained on no {name} orbital"
            )
        return self._halves[name]
