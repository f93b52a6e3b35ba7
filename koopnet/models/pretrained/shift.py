"""From the strength of a model medium to an orbital's screened shift, in closed form."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.response import alpha_of
from koopnet.data import OrbitalDataset
from koopnet.data.dataset import parts_of
from koopnet.descriptors import Polarization
from koopnet.descriptors.polarization.lanczos import STRENGTHS
from koopnet.descriptors.polarization.surroundings import BULK
from koopnet.models.learners import perceptrons
from koopnet.runtime.errors import KoopnetError

_OWN_SHELL = 0.02  # eV⁻¹; about this times the square of an orbital's unscreened shift


def of_media(data: OrbitalDataset, group: str, name: str, media: Sequence[str]) -> Tensor:
    """A feature that each medium has, (n, media, strengths)."""
    columns = [data.column(group, f"{name}[{medium},{c}]") for medium in media for c in STRENGTHS]
    return torch.column_stack(columns).unflatten(1, (len(media), len(STRENGTHS)))


def open_shell_of(data: OrbitalDataset) -> OrbitalDataset:
    """The group ``open_shell`` alone, which is zero in data that was stored without it."""
    return data.with_parts(parts_of([Polarization()])).with_groups(["open_shell"])


def at_strength(values: Tensor, doublings: Tensor, reach: float = 3) -> Tensor:
    """``values`` (..., strengths) at any strength, on a parabola, straight beyond ``reach``."""
    (weak, middle, strong), near = values.unbind(-1), doublings.clamp(-reach, reach)
    bend = near * (2 * doublings - near) * (weak + strong - 2 * middle)
    return middle + (doublings * (strong - weak) + bend) / 2


class DensityInputs(NamedTuple):
    """What a network needs of n orbitals. Energies are shifts of an orbital's own level, in eV."""

    features: Tensor  # (n, d), of which the last describe the bulk
    media: Tensor  # (n, 2, strengths), the logarithm of the relaxation in each medium
    susceptibility: Tensor  # the logarithm of one medium's ε∞ − 1
    unscreened: Tensor
    frozen: Tensor
    madelung: Tensor
    image: Tensor
    image_per_eps: Tensor

    @classmethod
    def of(cls, data: OrbitalDataset, open_shells: bool = True) -> "DensityInputs":
        if not {"polarization", "bulk", "shifts"} <= set(data.groups):
            raise KoopnetError("this learner needs the features of descriptor=pretrained")

        def column(name: str) -> Tensor:
            return data.column("polarization", name)

        own, bulk = (data.with_groups([group]).features for group in ("polarization", "bulk"))
        shifts = [data.column("shifts", name) for name in cls._fields[3:]]
        # The smoothed densities do not tell how sharp an orbital is, but its curvature does.
        curvature = (shifts[1] + shifts[2]).clamp(min=0.1).log()
        sharpness = curvature - column("self-energy") + column("log radius")
        spin = [open_shell_of(data).features] if open_shells else []
        return cls(
            torch.column_stack([own, data.occupied.to(own), curvature, sharpness, *spin, bulk]),
            of_media(data, "polarization", "log relaxation", ("whole", "compact")),
            data.column("bulk", f"log(eps-1)[whole,{STRENGTHS[1]}]"),
            *shifts,
        )

    def sizes(self, width: int) -> dict[str, list[int]]:
        """The sizes of each perceptron's layers."""
        return {
            "own": [self.features.shape[1], width, width, 4],
            "bulk": [len(BULK), width // 4, 1],
        }

    def shifts(self, layers: Mapping[str, Tensor], x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The screened shifts (members, n), and the errors of any image correction that is known.

        ``x`` are the standardized features.
        """
        relaxation = self.relaxation(perceptrons.forward(layers, x, "own."))
        inverse_eps = self.inverse_eps(perceptrons.forward(layers, x[..., -len(BULK) :], "bulk."))
        image = (self.madelung * inverse_eps - self.image) * (self.image != 0)
        return self.screened(relaxation, inverse_eps), image

    def relaxation(self, outputs: Tensor) -> Tensor:
        """The infinite material's relaxation (..., n), from a network's ``outputs`` (..., n, 4).

        They set the media's strength, their shares, a common factor, and the relaxation of the
        orbital's own shell. All are bounded, so that far from any training data the media decide.
        """
        strength, share, factor, shell = (outputs / 8).tanh().unbind(-1)
        both = at_strength(self.media, 3 * strength[..., None]).exp()
        medium = both[..., 0].lerp(both[..., 1], torch.sigmoid(8 * share)) * (0.8 * factor).exp()
        return medium + _OWN_SHELL * (self.frozen + self.madelung) ** 2 * (2.4 * shell).exp()

    def inverse_eps(self, outputs: Tensor) -> Tensor:
        """1/ε∞, (..., n), from ``outputs`` (..., n, 1)."""
        return torch.sigmoid(0.5 - self.susceptibility - 2 * (outputs[..., 0] / 10).tanh())

    def screened(self, relaxation: Tensor, inverse_eps: Tensor) -> Tensor:
        """α times ``unscreened``. The cell holds all of the relaxation but that beyond it."""
        inside = relaxation - self.madelung * (1 - inverse_eps)
        image = self.image + self.image_per_eps * inverse_eps
        return self.unscreened * alpha_of(self.frozen, inside, image, self.unscreened)
