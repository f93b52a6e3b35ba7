"""The pretrained model as a prior, which labels refine."""

from typing import Any, Self

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite, pretrained_descriptor
from koopnet.models import residuals
from koopnet.models.base import Learner
from koopnet.models.model import load_model
from koopnet.models.network import RelaxationNetwork
from koopnet.models.residuals import Points

_MAX_LABELS = 4000
_FREEDOM = 0.5  # how far one material's error scales may lie from the typical ones, as a logarithm


class Pretrained(Learner):
    """A trained network, and a Gaussian process on its errors. It needs no label.

    A label improves the orbitals of its own material only.

    Args:
        checkpoint: ``pretrained``, or the path of a model that ``model=network`` made.
    """

    has_prior = knows_common_errors = True

    def __init__(self, checkpoint: str = "pretrained") -> None:
        self.checkpoint, self._network = str(checkpoint), RelaxationNetwork()
        self._prior: dict[str, Any] = {}

    def descriptor(self) -> Composite:
        return pretrained_descriptor()

    def needs_labels(self, data: OrbitalDataset) -> bool:
        return False

    def provenance(self) -> dict[str, Any]:
        return {"prior": self._prior}

    def fit(self, data: OrbitalDataset) -> Self:
        network = self._load_prior(data.features.device)
        order = torch.randperm(
            len(known := data.labelled()), generator=torch.Generator().manual_seed(0)
        )
        known = known.rows(order[:_MAX_LABELS].sort().values.to(data.snapshot))
        points = network.points(known)
        errors = (known.alphas - network.predict(known)) * known.column("shifts", "unscreened")
        scales = residuals.refine_scales(points, errors, network.state["scales"], _FREEDOM)
        factor = residuals.cholesky(residuals.kernel(points, points, scales))
        self.state = {f"network.{key}": value for key, value in network.state.items()}
        self.state |= {f"known.{name}": value for name, value in points._asdict().items()}
        self.state |= {"scales": scales, "factor": factor}
        self.state["weights"] = torch.cholesky_solve(errors[:, None], factor)[:, 0]
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        correction = self._cross(self._network.points(data)).T @ self.state["weights"]
        return self._network.predict(data) + correction / data.column("shifts", "unscreened")

    def covariance(self, data: OrbitalDataset) -> Tensor:
        points, unscreened = self._network.points(data), data.column("shifts", "unscreened")
        explained = torch.linalg.solve_triangular(
            self.state["factor"], self._cross(points), upper=False
        )
        own = residuals.kernel(points, points, self.state["scales"]) - explained.T @ explained
        return (own + 1e-8 * torch.eye(len(own)).to(own)) / unscreened.outer(unscreened)

    def novelty(self, data: OrbitalDataset) -> Tensor:
        return self._network.novelty(data, self.state["known.features"])

    def load_state(self, state: dict[str, Tensor]) -> None:
        own = {k.removeprefix("network."): v for k, v in state.items() if k.startswith("network.")}
        self.state, self._network.state = state, own

    def _cross(self, points: Points) -> Tensor:
        known = Points(*(self.state[f"known.{name}"] for name in Points._fields))
        return residuals.kernel(known, points, self.state["scales"])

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
