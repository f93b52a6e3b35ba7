"""The pretrained model as a prior, which labels refine."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.descriptors import Composite, pretrained_descriptor
from koopnet.models.base import Learner, shuffled
from koopnet.models.learners.process import State
from koopnet.models.model import load_model
from koopnet.models.pretrained.ensemble import NetworkEnsemble
from koopnet.models.pretrained.matched import ResponseInputs
from koopnet.models.pretrained.network import (
    RESPONSE,
    RelaxationNetwork,
    by_input,
    in_alpha,
    part_of,
)
from koopnet.models.pretrained.residuals import PROCESS, refine_scales
from koopnet.runtime.errors import KoopnetError

_MAX_LABELS = 4000
_FREEDOM = 0.5  # how far one material's error scales may lie from the typical ones, as a logarithm


class Pretrained(Learner):
    """A trained network, and a Gaussian process on its errors. It needs no label.

    A label improves the orbitals of its own material only. The uncoupled response is used wherever
    the data has it, unless some label lacks it.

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
        self.state = {f"network.{key}": value for key, value in network.state.items()}
        for prefix, ensemble in network.ensembles.items():
            if prefix == RESPONSE and not ResponseInputs.serves(known).all():
                continue
            points = ensemble.points(known)
            errors = known.alphas * known.column("shifts", "unscreened") - ensemble.predict(known)
            scales = refine_scales(points, errors, ensemble.state["scales"], _FREEDOM)
            process = PROCESS.conditioned(points, errors, scales)
            self.state |= {prefix + key: value for key, value in process.items()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        def shifts(ensemble: NetworkEnsemble, process: State, own: OrbitalDataset) -> Tensor:
            return ensemble.predict(own) + PROCESS.mean(process, ensemble.points(own))

        return in_alpha(self._each(shifts, data), data)

    def covariance(self, data: OrbitalDataset) -> Tensor:
        def covariance(ensemble: NetworkEnsemble, process: State, own: OrbitalDataset) -> Tensor:
            return PROCESS.covariance(process, ensemble.points(own))

        return in_alpha(self._each(covariance, data), data)

    def novelty(self, data: OrbitalDataset) -> Tensor:
        def novelty(ensemble: NetworkEnsemble, process: State, own: OrbitalDataset) -> Tensor:
            return ensemble.novelty(own, process["known.features"])

        return self._each(novelty, data)

    def load_state(self, state: dict[str, Tensor]) -> None:
        self.state, self._network.state = state, part_of(state, "network.")

    def _each(
        self,
        compute: Callable[[NetworkEnsemble, State, OrbitalDataset], Tensor],
        data: OrbitalDataset,
    ) -> Tensor:
        ensembles = self._network.ensembles
        refined = [prefix for prefix in ensembles if f"{prefix}factor" in self.state]
        return by_input(
            data,
            refined,
            lambda prefix, own: compute(ensembles[prefix], part_of(self.state, prefix), own),
        )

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
