"""The paper's "oneshot" baseline."""

from typing import Self

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, labelled


class OneShot(Learner):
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
