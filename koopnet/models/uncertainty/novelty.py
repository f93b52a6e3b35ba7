"""How far an orbital lies from the training orbitals, whatever the learner."""

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import balanced_scales, shuffled
from koopnet.models.learners.moments import rows_at_once

_MAX_REFERENCES = 1000  # for each filling
_QUANTILE = 0.99
_MARGIN = 1.5
_TWINS = 0.05  # of the radius; one reference stands for all that are this close


def fit_novelty(data: OrbitalDataset) -> dict[str, Tensor]:
    """Reference orbitals, scaled so that an orbital farther than 1 from all of them is unfamiliar.

    Features are standardized, and every group counts the same. The unit is a margin beyond the
    distance that training orbitals keep from the nearest one in another snapshot.
    """
    state: dict[str, Tensor] = {}
    for name, rows in data.fillings().items():
        mean, gain = balanced_scales(data, rows := shuffled(rows, _MAX_REFERENCES))
        points, snapshot = (data.features[rows] - mean) * gain, data.snapshot[rows]
        units = snapshot if len(snapshot.unique()) > 1 else rows
        distances = torch.cdist(points, points).masked_fill(units[:, None] == units, torch.inf)
        typical = distances.amin(1).nan_to_num(posinf=1).quantile(_QUANTILE)
        radius = _MARGIN * typical.clamp(min=0.3)
        state |= {
            f"{name}.mean": mean,
            f"{name}.gain": gain / radius,
            f"{name}.points": (points / radius).float(),
        }
    return state


def novelty(state: dict[str, Tensor], data: OrbitalDataset) -> Tensor:
    """A score (n,) that is above 1 outside the training data.

    A filling never seen is infinitely far.
    """
    scores = torch.full_like(data.unrelaxed, torch.inf)
    for name, rows in data.fillings().items():
        if f"{name}.points" in state:
            mean, gain = (state[f"{name}.{key}"].to(scores) for key in ("mean", "gain"))
            points = (data.features[rows] - mean) * gain
            scores[rows] = distances_from(state[f"{name}.points"], points)
    return scores


def fit_references(points: Tensor, materials: Tensor) -> dict[str, Tensor]:
    """The ``radius`` is how far an orbital may lie from those of all other materials."""
    masks = materials == materials.unique()[:, None]
    each = [points[mask] for mask in masks]
    nearest = [distances_from(points[~mask], own) for mask, own in zip(masks, each, strict=True)]
    radius = torch.cat(nearest).quantile(_QUANTILE)
    distinct = [own[~(torch.cdist(own, own) < _TWINS * radius).tril(-1).any(1)] for own in each]
    return {"points": torch.cat(distinct).half(), "radius": radius}


def distances_from(references: Tensor, points: Tensor) -> Tensor:
    """The distance (n,) of each point from the nearest reference."""
    references, size = references.to(points), rows_at_once(len(references), points.device)
    return torch.cat([torch.cdist(own, references).amin(1) for own in points.detach().split(size)])
