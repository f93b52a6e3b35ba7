"""Small perceptrons side by side, as batched products."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor


def initial_layers(
    members: int,
    sizes: Sequence[int],
    gains: Sequence[float],
    generator: torch.Generator,
    prefix: str = "",
) -> dict[str, Tensor]:
    """The layers between ``sizes`` of the input, the hidden layers and the output.

    Each has a gain.
    """
    layers = {}
    for index, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weights = torch.randn(members, inputs, outputs, generator=generator)
        layers[f"{prefix}weight{index}"] = weights * (gains[index] / math.sqrt(inputs))
        layers[f"{prefix}bias{index}"] = torch.zeros(members, 1, outputs)
    return layers


def forward(layers: Mapping[str, Tensor], inputs: Tensor, prefix: str = "") -> Tensor:
    """The outputs (members, n, outputs) from (n, inputs).

    A ``linear`` term may run beside the layers.
    """
    depth, x = sum(key.startswith(f"{prefix}bias") for key in layers), inputs
    for index in range(depth):
        x = torch.nn.functional.silu(x) if index else x
        x = x @ layers[f"{prefix}weight{index}"].to(x) + layers[f"{prefix}bias{index}"].to(x)
    linear = layers.get(f"{prefix}linear")
    return x if linear is None else x + inputs @ linear.to(x)
