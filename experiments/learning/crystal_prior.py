"""The prior with which `bands` predicts α, and how well it does in materials that it has not seen.

The examples are the corpus's cells with many inequivalent orbitals. Half of the materials fit the
prior. In the others, labels are revealed one pair after the other, as `bands` would ask for them.
"""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch

from experiments.study import HERE, save
from koopnet.engine.bands.learning import (
    DEGREES,
    MANY,
    USUAL_TOLERANCE,
    Estimate,
    Examples,
    Kernel,
    levels_of,
)
from koopnet.engine.record import Record
from koopnet.engine.storage.record_file import load_record
from koopnet.runtime.errors import KoopnetError


def cells() -> list[tuple[str, Record]]:
    found = []
    for path in sorted((HERE / "corpus").glob("*/*.safetensors")):
        try:
            record = load_record(path, crystal=True)
        except KoopnetError:
            record = load_record(path)
        if record.system.periodic and len(record.representatives.unique()) > MANY:
            found.append((path.parent.name, record))
    return found


def fitted(examples: Sequence[Examples]) -> Kernel:
    """By the evidence, in which each cell has an overall scale of its own."""
    count = examples[0].features.shape[1]
    logs = torch.tensor([-0.5] * count + [1] * count + [-3, -1, -3, -5]).double().requires_grad_()
    optimizer = torch.optim.LBFGS([logs], max_iter=60, line_search_fn="strong_wolfe")

    def surprise(one: Examples) -> torch.Tensor:
        factor = torch.linalg.cholesky(Kernel(*logs.exp().split(count))(one.features, one.fillings))
        misfit = torch.linalg.solve_triangular(factor, one.targets[:, None], upper=False).square()
        return (DEGREES + len(factor)) / 2 * (
            misfit.sum() / DEGREES
        ).log1p() + factor.diag().log().sum()

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = sum(map(surprise, examples)) / len(examples) + 0.01 * logs.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return Kernel(*logs.detach().exp().split(count))


def replayed(record: Record, tolerance_meV: float = USUAL_TOLERANCE) -> dict:
    """What learning would have made of a ``record`` that has all its labels. Errors are in meV."""
    known = torch.zeros(len(record.alphas), dtype=torch.bool)
    while True:
        alphas = record.alphas.where(known[record.representatives], torch.nan)
        estimate = Estimate(replace(record, alphas=alphas))
        if not (wanted := estimate.wanted(tolerance_meV / 1000, 2)):
            break
        known[wanted] = True
    guess, occupied = estimate.record, record.occupied
    ours, exact = (levels_of(record, own.alphas)[0] for own in (guess, record))
    gaps = [levels[:, ~occupied].min() - levels[:, occupied].max() for levels in (ours, exact)]
    row = {"orbitals": len(record.representatives.unique()), "labels": int(known.sum())}
    row |= {
        "mean": 1000 * float((ours - exact).abs().mean()),
        "gap": 1000 * abs(float(gaps[0] - gaps[1])),
    }
    if guess.errors:
        within = (guess.alphas - record.alphas).abs() < 1.96 * guess.errors.alphas
        row["covered"] = float(within[guess.errors.alphas > 0].double().mean())
    return row


if __name__ == "__main__":
    every = [(name, record, zlib.crc32(name.encode()) % 2) for name, record in cells()]
    kernel = fitted([Examples.of(record) for _, record, aside in every if not aside])
    for name, values in kernel._asdict().items():
        print(name, [float(f"{value:.2g}") for value in values])
    rows = [{"material": name} | replayed(record) for name, record, aside in every if aside]
    save("crystal_prior", frame := pd.DataFrame(rows), show=False)
    print(frame.describe().round(2))
