"""Small perceptrons side by side, as batched products."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor


def initial_layers(
    name: str, members: int, sizes: Sequence[int], generator: torch.Generator
) -> dict[str, Tensor]:
    """``sizes`` are those of the input, the hidden layers and the output. It starts near zero."""
    layers = {f"{name}.linear": torch.zeros(members, sizes[0], sizes[-1])}
    for index, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weights = torch.randn(members, inputs, outputs, generator=generator) / math.sqrt(inputs)
        layers[f"{name}.weight{index}"] = weights * (0.1 if index == len(sizes) - 2 else 1)
        layers[f"{name}.bias{index}"] = torch.zeros(members, 1, outputs)
    return layers


def forward(name: str, layers: Mapping[str, Tensor], inputs: Tensor) -> Tensor:
    """(members, n, outputs) from (n, inputs). A linear term runs beside the layers."""
    depth, x = sum(key.startswith(f"{name}.bias") for key in layers), inputs
    for index in range(depth):
        x = torch.nn.functional.silu(x) if index else x
        x = x @ layers[f"{name}.weight{index}"].to(x) + layers[f"{name}.bias{index}"].to(x)
    return x + inputs @ layers[f"{name}.linear"].to(x)
