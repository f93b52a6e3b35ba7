"""The three baselines of the paper."""

from typing import Self

import torch
from torch import Tensor

from koopnet.data.dataset import OrbitalDataset
from koopnet.descriptors.base import Descriptor
from koopnet.descriptors.electrostatic.self_hartree import SelfHartree
from koopnet.models.base import Learner, labelled
from koopnet.runtime.errors import KoopnetError


class _Featureless(Learner):
    def groups_seen(self, data: OrbitalDataset) -> list[str]:
        return []


class OneShot(_Featureless):
    """Gives every snapshot the α of the first training snapshot, orbital by orbital."""

    def fit(self, data: OrbitalDataset) -> Self:
        first = next(labelled(data).by_snapshot())
        self.state = {"alphas": first.alphas, "blocks": _blocks(first)}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        for snapshot in data.by_snapshot():
            if not _blocks(snapshot).equal(self.state["blocks"]):
                raise KoopnetError(
                    f"oneshot copies α from one snapshot with {len(self.state['alphas'])} labelled "
                    f"orbitals, and {snapshot.snapshots[0].name} has {len(snapshot)} or other "
                    "fillings. Choose another model."
                )
        return self.state["alphas"].repeat(len(data.snapshots))


def _blocks(data: OrbitalDataset) -> Tensor:
    return torch.stack([data.spin, data.occupied.long()])


class Average(_Featureless):
    """Predicts the mean of the training α. The paper splits it by filling."""

    def fit(self, data: OrbitalDataset) -> Self:
        self.state = {"alpha": labelled(data).alphas.mean()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return self.state["alpha"].repeat(len(data))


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

    def groups_seen(self, data: OrbitalDataset) -> list[str]:
        return ["self_hartree"]

    def extra_descriptors(self) -> list[Descriptor]:
        return [SelfHartree()]

    def predict(self, data: OrbitalDataset) -> Tensor:
        return self.state["slope"] * _energies(data) + self.state["intercept"]


def _energies(data: OrbitalDataset) -> Tensor:
    names = [feature.name for feature in data.columns]
    if "self_hartree" not in names:
        raise KoopnetError("model=self_hartree needs descriptor=self_hartree or descriptor=default")
    return data.features[:, names.index("self_hartree")]
