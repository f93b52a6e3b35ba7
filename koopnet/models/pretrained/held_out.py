"""The shipped model's α for materials of its own corpus, from the networks that never saw them."""

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.folds import family
from koopnet.models.model import load_model
from koopnet.models.pretrained.ensemble import FOLDS, NetworkEnsemble
from koopnet.models.pretrained.network import RelaxationNetwork, by_input, in_alpha


def held_out_alphas(data: OrbitalDataset) -> Tensor:
    """α (n,), with no training. A fifth of the networks left each family of materials out."""
    model = load_model("pretrained")
    assert isinstance(model.learner, RelaxationNetwork)
    ensembles, data = model.learner.ensembles, data.with_parts(model.parts)
    families = dict.fromkeys(
        family(entry["composition"]) for entry in model.provenance["snapshots"]
    )
    folds = {name: index % FOLDS for index, name in enumerate(families)}

    def shifts(ensemble: NetworkEnsemble, own: OrbitalDataset) -> Tensor:
        each = ensemble.by_fold(own)
        chosen = torch.tensor([folds.get(family(i.composition), -1) for i in own.snapshots])
        rows = torch.cat([each, each.mean(0, keepdim=True)])  # the last is for a new family
        return rows[chosen[own.snapshot], torch.arange(len(own))]

    return in_alpha(by_input(data, ensembles, lambda key, own: shifts(ensembles[key], own)), data)
