"""The pretrained model as a prior, which labels refine."""

from typing import Any, Self

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite, pretrained_descriptor
from koopnet.models.base import Learner, shuffled
from koopnet.models.model import load_model
from koopnet.models.pretrained.network import RelaxationNetwork
from koopnet.models.pretrained.residuals import PROCESS, refine_scales

_MAX_LABELS = 4000
_FREEDOM = 0.5  # how far one material's error scales may lie from the typical ones, as a logarithm


class Pretrained(Learner):
    """A trained network, and a Gaussian process on its errors. It needs no label.

    A label improves the orbitals of its own material only.

    Args:
        checkpoint: ``pretrained``, or the path of a model that ``model=network`` made.
    """

    has_prior = knows_common_errors = is_general = is_pretrained = True

    def __init__(self, checkpoint: str = "pretrained") -> None:
        self.checkpoint, self._network = str(checkpoint), RelaxationNetwork()
        self._prior: dict[str, Any] = {}

    def descriptor(self) -> Composite:
        return pretrained_descriptor()

    def provenance(self) -> dict[str, Any]:
        return {"prior": self._prior}

    def fit(self, data: OrbitalDataset) -> Self:
        network = self._load_prior(data.features.device)
        known = data.rows(
            shuffled(data.alphas.isfinite().nonzero()[:, 0], _MAX_LABELS).sort().values
        )
        points = network.points(known)
        errors = (known.alphas - network.predict(known)) * known.column("shifts", "unscreened")
        scales = refine_scales(points, errors, network.state["scales"], _FREEDOM)
        self.state = {f"network.{key}": value for key, value in network.state.items()}
        self.state |= PROCESS.conditioned(points, errors, scales)
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        correction = PROCESS.mean(self.state, self._network.points(data))
        return self._network.predict(data) + correction / data.column("shifts", "unscreened")

    def covariance(self, data: OrbitalDataset) -> Tensor:
        points, unscreened = self._network.points(data), data.column("shifts", "unscreened")
        return PROCESS.covariance(self.state, points) / unscreened.outer(unscreened)

    def novelty(self, data: OrbitalDataset) -> Tensor:
        return self._network.novelty(data, self.state["known.features"])

    def load_state(self, state: dict[str, Tensor]) -> None:
        own = {k.removeprefix("network."): v for k, v in state.items() if k.startswith("network.")}
        self.state, self._network.state = state, own

    def _load_prior(self, device: torch.device) -> RelaxationNetwork:
        model = load_model(self.checkpoint, str(device))
        if not isinstance(model.learner, RelaxationNetwork):
            raise KoopnetError(
                f"model.checkpoint={self.checkpoint} holds {model.learner.name}, "
                "and a prior must come from model=network"
            )
        entries = model.provenance["snapshots"]
        methods = dict.fromkeys((entry["source"], entry["numerics"]) for entry in entries)
        self._network = model.learner
        self._prior = {
            "materials": len({entry["composition"] for entry in entries}),
            "methods": [{"source": source, "numerics": numerics} for source, numerics in methods],
        }
        return self._network
