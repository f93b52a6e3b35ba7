"""What turns an orbital's relaxation into α, in the convention of the code that made it."""

import torch
from torch import Tensor

from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Feature, SnapshotDescriptor, convention_digest
from koopnet.numerics.units import HARTREE

_NAMES = ("unscreened", "frozen", "madelung", "image", "image_per_eps")


class FrozenShifts(SnapshotDescriptor):
    """Shifts of an orbital's own level, in eV. With its relaxation R in the cell,

        α = (frozen − R + image + image_per_eps / ε∞) / unscreened

    where ``image_per_eps`` is zero unless the data has an image correction and states no ε∞.
    They follow from the densities, and are differentiable unless the engine has stored them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature(name, "shifts") for name in _NAMES]

    def context(self, snapshot: Snapshot) -> str:
        return convention_digest(snapshot, snapshot.response is None)

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        convention = snapshot.convention
        madelung: Tensor | float
        image: Tensor | float
        unstated: Tensor | float = 0.0
        if response := snapshot.response:
            frozen, madelung, image = response.curvature, response.madelung, response.image
            unscreened = response.unscreened
        else:
            from koopnet.engine.other_codes.frozen_terms import (
                FrozenTerms,  # PySCF is slow to import
            )

            terms = FrozenTerms(snapshot, device)
            table, madelung = terms.table(), terms.madelung
            unscreened, frozen = table[:, 0], table[:, 1:].sum(1)
            image = madelung * convention.image_correction
            if convention.eps_inf is None:
                image, unstated = 0.0, image
            else:
                image = image / convention.eps_inf
        common = [torch.zeros_like(frozen) + value for value in (madelung, image, unstated)]
        return HARTREE / 2 * torch.column_stack([unscreened, frozen, *common])
