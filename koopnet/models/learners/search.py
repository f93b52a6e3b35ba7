"""The search for a learner's few scales. SciPy steers it, and the device does the algebra."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from koopnet.runtime.errors import KoopnetError


def minimum(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, bounds: Any, **options: float
) -> Tensor:
    """The point, like ``start``, where a ``loss`` that comes with its gradient is least.

    A line search must see each value, so every step waits for the device once.
    """

    def on_host(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(start.new_tensor(point))
        both = torch.cat([value.detach()[None], gradient]).cpu().numpy()
        if not np.isfinite(both).all():
            raise KoopnetError("the labels have no finite likelihood. Check them and the features.")
        return both[0], both[1:]

    first = start.cpu().numpy()
    found = minimize(on_host, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return start.new_tensor(found.x)
