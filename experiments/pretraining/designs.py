"""Compare designs for the pretrained network. Each fold of the corpus is held out in turn."""

from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor

import koopnet
from experiments.pretraining.corpus import FOLDER, load
from experiments.pretraining.dataset import FOLDS, folds_of
from experiments.pretraining.messages import Messages, neighbours
from experiments.study import save
from koopnet import models
from koopnet.data import OrbitalDataset
from koopnet.evaluation.metrics import dataset_errors, summarize
from koopnet.models.base import standardize, standardizer
from koopnet.models.learners.process import rows_of
from koopnet.models.pretrained.ensemble import train
from koopnet.models.pretrained.matched import ResponseInputs
from koopnet.models.pretrained.shift import DensityInputs
from koopnet.runtime.progress import progress


def with_messages(data: OrbitalDataset) -> Messages:
    names = progress([info.name for info in data.snapshots], "Forms")
    snapshots = (load(FOLDER / f"{name}.safetensors").snapshot(name) for name in names)
    which, far = zip(*map(neighbours, snapshots), strict=True)
    starts = torch.searchsorted(data.snapshot, data.snapshot)
    return Messages.of(data, torch.cat(which) + starts[:, None], torch.cat(far))


def held_out_alphas(data: OrbitalDataset, design: Callable) -> Tensor:
    """Each from two networks that did not see its fold."""
    inputs, training = design(data), models.RelaxationNetwork(repeats=2).training
    held = folds_of(data) == torch.arange(FOLDS)[:, None]
    inputs = inputs._replace(features=standardize(inputs.features, standardizer(inputs.features)))
    known = data.alphas.isfinite()
    seen = ~held[:, known].repeat_interleave(training.repeats, 0)
    layers = train(data.rows(known), rows_of(inputs, known), seen, training)
    shifts = inputs.shifts(layers, inputs.features)[0].unflatten(0, (FOLDS, -1)).mean(1)
    return (shifts * held).sum(0) / inputs.unscreened


def main() -> None:
    data, rows = koopnet.load_dataset("corpus"), []
    designs = {
        "densities": DensityInputs.of,
        "messages": with_messages,
        "response": ResponseInputs.of,
    }
    for name, design in designs.items():
        errors = summarize(dataset_errors(data, held_out_alphas(data, design)))
        rows.append(
            {"design": name} | {k: errors[k]["mae"] for k in ("eigenvalues_meV", "gap_meV")}
        )
    save("pretrained_designs", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
