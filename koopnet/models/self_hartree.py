"""The paper's "self-Hartree" baseline."""

from typing import Self

from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled


class SelfHartreeLine(Learner):
    """A straight line from the self-Hartree energy to α. The paper splits it by filling."""

    def fit(self, data: OrbitalDataset) -> Self:
        data = labelled(data)
        energies = _energies(data)
        x = energies - energies.mean()
        # The floor of (1 µeV)² keeps the line flat when all orbitals are equivalent.
        slope = x @ (data.alphas - data.alphas.mean()) / (x @ x + 1e-12)
        self.state = {"slope": slope, "intercept": data.alphas.mean() - slope * energies.mean()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return self.state["slope"] * _energies(data) + self.state["intercept"]


def _energies(data: OrbitalDataset) -> Tensor:
    names = [feature.name for feature in data.columns]
    if "self_hartree" not in names:
        raise KoopnetError("model=self_hartree needs descriptor=self_hartree or descriptor=default")
    return data.features[:, names.index("self_hartree")]
