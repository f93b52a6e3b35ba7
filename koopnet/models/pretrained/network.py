"""The learner behind the pretrained model: it corrects a model medium, for any material."""

from collections.abc import Callable, Iterable, Mapping
from typing import Self

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.data.dataset import parts_of
from koopnet.descriptors import Composite, pretrained_descriptor
from koopnet.models.base import Learner, labelled
from koopnet.models.folds import MANY_MATERIALS, has_many_materials
from koopnet.models.pretrained.ensemble import Inputs, NetworkEnsemble, Training
from koopnet.models.pretrained.matched import ResponseInputs
from koopnet.models.pretrained.shift import DensityInputs
from koopnet.runtime.errors import KoopnetError, check_number

# The prefix of each ensemble's part of a state.
DENSITIES, RESPONSE = "", "response."
_KINDS: dict[str, type[Inputs]] = {DENSITIES: DensityInputs, RESPONSE: ResponseInputs}


def part_of(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }


def by_input(
    data: OrbitalDataset,
    prefixes: Iterable[str],
    compute: Callable[[str, OrbitalDataset], Tensor],
) -> Tensor:
    """A vector or a matrix over the orbitals, each from the best ensemble that suits it."""
    served = ResponseInputs.serves(data) & (RESPONSE in prefixes)
    if served.all() or not served.any():
        return compute(RESPONSE if served.any() else DENSITIES, data)
    parts = compute(DENSITIES, data.rows(~served)), compute(RESPONSE, data.rows(served))
    places = served.int().argsort(stable=True).argsort()
    if parts[0].ndim == 1:
        return torch.cat(parts)[places]
    return torch.block_diag(*parts)[places[:, None], places]


def in_alpha(shifts: Tensor, data: OrbitalDataset) -> Tensor:
    """Shifts (n,) in eV, or their covariance, in units of α."""
    unscreened = data.column("shifts", "unscreened")
    return shifts / (unscreened if shifts.ndim == 1 else unscreened.outer(unscreened))


class RelaxationNetwork(Learner):
    """Learns the infinite material's relaxation around an orbital, and its ε∞.

    It does so by tuning the strength of model media. The cell's size and the code's convention then
    enter in closed form. A second ensemble serves the orbitals that have an uncoupled response.

    Args:
        width: Of the two hidden layers.
        repeats: An ensemble has five times as many networks.
        epochs: How long they train.
        weight_decay: AdamW's.
        seed: Sets the initial weights, the order of the batches and the noise on the inputs.
    """

    knows_common_errors = needs_many_materials = is_general = True

    def __init__(
        self,
        width: int = 64,
        repeats: int = 4,
        epochs: int = 100,
        weight_decay: float = 0.25,
        seed: int = 0,
    ) -> None:
        for name, value, least in (
            ("width", width, 4),
            ("repeats", repeats, 2),
            ("epochs", epochs, 1),
        ):
            check_number(f"model.{name}", value, least, whole=True)
        check_number("model.weight_decay", weight_decay, 0, 100)
        self.width, self.repeats, self.epochs = width, repeats, epochs
        self.weight_decay, self.seed = weight_decay, seed

    def descriptor(self) -> Composite:
        return pretrained_descriptor()

    @property
    def training(self) -> Training:
        return Training(self.width, self.repeats, self.epochs, self.weight_decay, self.seed)

    @property
    def ensembles(self) -> dict[str, NetworkEnsemble]:
        kinds = ((prefix, kind) for prefix, kind in _KINDS.items() if f"{prefix}mean" in self.state)
        return {
            prefix: NetworkEnsemble(kind, part_of(self.state, prefix)) for prefix, kind in kinds
        }

    def fit(self, data: OrbitalDataset) -> Self:
        if not has_many_materials(data := labelled(data)):
            raise KoopnetError(
                f"the network needs labels of at least {MANY_MATERIALS} materials. "
                "For fewer, use model=pretrained."
            )
        data, self.state = data.with_parts(parts_of(self.descriptor().parts)), {}
        for prefix, own in {
            DENSITIES: data,
            RESPONSE: data.rows(ResponseInputs.serves(data)),
        }.items():
            if has_many_materials(own):
                ensemble = NetworkEnsemble.fitted(_KINDS[prefix], own, self.training)
                self.state |= {prefix + key: value for key, value in ensemble.state.items()}
        return self

    def predict(self, data: OrbitalDataset) -> Tensor:
        return in_alpha(self._each(NetworkEnsemble.predict, data), data)

    def covariance(self, data: OrbitalDataset) -> Tensor:
        return in_alpha(self._each(NetworkEnsemble.covariance, data), data)

    def novelty(self, data: OrbitalDataset) -> Tensor:
        return self._each(NetworkEnsemble.novelty, data)

    def _each(
        self, method: Callable[[NetworkEnsemble, OrbitalDataset], Tensor], data: OrbitalDataset
    ) -> Tensor:
        ensembles = self.ensembles
        return by_input(data, ensembles, lambda prefix, own: method(ensembles[prefix], own))
