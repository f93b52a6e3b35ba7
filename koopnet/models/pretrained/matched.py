"""From the engine's uncoupled response to an orbital's screened shift, through the model media.

The response tells how strongly the electrons yield. A medium whose strength is matched to it then
tells how much of that survives their own repulsion.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.descriptors.polarization.lanczos import STRENGTHS
from koopnet.models.learners import perceptrons
from koopnet.models.pretrained.shift import DensityInputs, at_strength, of_media

_MEDIA = ("compact", "whole", "continuum")
_LEAST = 1e-4  # eV
_OWN_SHELL = 0.04  # eV⁻¹; at most this times the square of an orbital's unscreened shift


class ResponseInputs(NamedTuple):
    """What a network needs of n orbitals that have that response. Energies are in eV."""

    features: Tensor  # (n, d)
    media: Tensor  # (n, 3), the logarithm of the relaxation in the cell, in each matched medium
    spin: Tensor  # the uncoupled response of the spin channel
    unscreened: Tensor
    frozen: Tensor
    madelung: Tensor
    image: Tensor
    image_per_eps: Tensor

    @staticmethod
    def serves(data: OrbitalDataset) -> Tensor:
        """A mask (n,) of the orbitals that have the response."""
        if "transitions" not in data.groups:
            return torch.zeros_like(data.occupied)
        return data.with_groups(["transitions"]).features.any(1)

    @classmethod
    def of(cls, data: OrbitalDataset, open_shells: bool = True) -> "ResponseInputs":
        plain = DensityInputs.of(data, open_shells)
        response = data.with_groups(["transitions"]).features.clamp(min=_LEAST).log()
        charge, spin = response.chunk(2, dim=1)
        susceptibility = of_media(data, "bulk", "log(eps-1)", _MEDIA)
        whole = of_media(data, "polarization", "log relaxation", _MEDIA).exp()
        inside = (whole - plain.madelung[:, None, None] * susceptibility.sigmoid()).clamp(min=1e-3)

        # c/R is nearly linear in the strength c. At c = 0 it gives the uncoupled response.
        weak, middle, strong = (inside.new_tensor(STRENGTHS) / inside).unbind(-1)
        inverse = (8 * weak - 6 * middle + strong).div(3).maximum(weak / 20)
        doublings = (charge[:, :1].exp() * inverse / STRENGTHS[1]).log2()
        media = at_strength(inside.log(), doublings, reach=2)
        features = [
            *(doublings, media - charge[:, :1], charge[:, 0], charge.diff(), spin[:, 0]),
            *(spin.diff(), spin[:, 0] - data.column("polarization", "log spin"), plain.features),
        ]
        return cls(torch.column_stack(features), media, spin[:, 0].exp(), *plain[3:])

    def sizes(self, width: int) -> dict[str, list[int]]:
        """The sizes of each perceptron's layers."""
        return {"own": [self.features.shape[1], width, width, 6]}

    def shifts(self, layers: Mapping[str, Tensor], x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The screened shifts, as :meth:`DensityInputs.shifts` gives them.

        The outputs set the media's shares, a common factor, the spin channel's enhancement, and a
        term for the orbital's own shell.
        """
        outputs = (perceptrons.forward(layers, x, "own.") / 8).tanh()
        shares, (factor, spin, shell) = (
            (8 * outputs[..., :3]).softmax(-1),
            outputs[..., 3:].unbind(-1),
        )
        relaxation = ((shares * self.media).sum(-1) + 1.2 * factor).exp() + self.spin * (
            3 * spin
        ).exp()
        relaxation = relaxation + _OWN_SHELL * (self.frozen + self.madelung) ** 2 * shell
        return self.frozen - relaxation + self.image, 0.0
