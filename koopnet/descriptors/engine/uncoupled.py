"""The engine's uncoupled response, which takes one projection and no self-consistency."""

import torch
from torch import Tensor

from koopnet.core.response import RESPONSE_SHIFTS
from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Feature, Kernel, SnapshotDescriptor
from koopnet.runtime.errors import KoopnetError

_NEEDS_ENGINE = "the uncoupled response does not follow from densities: only `koopnet run` gives it"


class UncoupledResponse(SnapshotDescriptor):
    """The engine's uncoupled response over U + M, in both channels and at several shifts."""

    reads_response = True

    def __init__(self) -> None:
        super().__init__()
        charge = [form.format(f"u[{s}]") for form in ("{}", "1/(1+{})") for s in RESPONSE_SHIFTS]
        spin = [*(f"u_spin[{shift}]" for shift in RESPONSE_SHIFTS), "1/(U+M)", "U+M"]
        self.features = [Feature(name, "uncoupled") for name in charge]
        self.features += [Feature(name, "uncoupled_spin") for name in spin]

    def fits(self, snapshot: Snapshot) -> bool:
        return snapshot.response is not None

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        raise KoopnetError(_NEEDS_ENGINE)

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        if snapshot.response is None:
            raise KoopnetError(_NEEDS_ENGINE)
        curvature = snapshot.response.unscreened[:, None]
        charge, spin = (snapshot.response.uncoupled / curvature[:, None]).unbind(1)
        columns = [charge, 1 / (1 + charge), spin, 1 / curvature, curvature]
        return torch.cat(columns, dim=1)
