"""The prior of `RelaxationProcess`, and how well `bands` does with it in unseen materials.

The examples are the corpus's cells with many inequivalent orbitals. Half of the materials fit the
prior. In the others, labels are revealed one round after the other, as `bands` would ask for them.
"""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch

from experiments.study import HERE, save
from koopnet.bands.solve import MANY, USUAL_TOLERANCE, BandSolver
from koopnet.bands.target import BandTarget, levels_of
from koopnet.data import Resources
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import RelaxationProcess
from koopnet.models.learners.relaxation import DEGREES, PROCESS, SLOPES, log_relaxation
from koopnet.numerics.gaussian import misfit
from koopnet.runtime.errors import KoopnetError

SURROGATE = Surrogate.chosen(RelaxationProcess(), Resources())


def cells() -> list[tuple[str, Record]]:
    found = []
    for path in sorted((HERE / "corpus").glob("*/*.safetensors")):
        try:
            record = load_record(path, crystal=True)
        except KoopnetError:
            record = load_record(path)
        many = len(record.representatives.unique()) > MANY
        if record.system.periodic and many and not record.magnetic:
            found.append((path.parent.name, record))
    return found


def fitted(records: Sequence[Record]) -> Sequence[torch.Tensor]:
    """The slopes, rates and widths by the evidence, in which each cell has a scale of its own."""
    examples, count = [], len(SLOPES)
    for data in (BandTarget(record).data(SURROGATE) for record in records):
        points = RelaxationProcess().fit(data).points(data)
        examples.append((PROCESS.kernel(points, points), log_relaxation(data)))
    logs = torch.tensor([-0.5] * count + [1] * count + [-3, -1, -3, -5]).double().requires_grad_()
    optimizer = torch.optim.LBFGS([logs], max_iter=60, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss, scales = 0.01 * logs.square().sum(), torch.cat([logs.exp(), logs.new_ones(1)])
        for kernel, targets in examples:
            squares, half_logdet = misfit(kernel(scales), targets)
            surprise = (DEGREES + len(targets)) / 2 * (squares / DEGREES).log1p() + half_logdet
            loss = loss + surprise / len(examples)
        loss.backward()
        return loss

    optimizer.step(closure)
    return logs.detach().exp().split(count)


def replayed(record: Record, surrogate: Surrogate = SURROGATE) -> dict:
    """What learning would have made of a ``record`` that has all its labels. Errors are in meV."""
    known = torch.zeros(len(record.alphas), dtype=torch.bool)

    def label(orbitals: Sequence[int]) -> Record:
        known[orbitals] = True
        return replace(record, alphas=record.alphas.where(known[record.representatives], torch.nan))

    guess = BandSolver(EngineSettings(), surrogate).learned(label([]), label, USUAL_TOLERANCE)
    occupied = record.occupied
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
    kernel = fitted([record for _, record, aside in every if not aside])
    for name, values in zip(("slopes", "rates", "widths"), kernel, strict=True):
        print(name, [float(f"{value:.2g}") for value in values])
    rows = [{"material": name} | replayed(record) for name, record, aside in every if aside]
    save("crystal_prior", frame := pd.DataFrame(rows), show=False)
    print(frame.describe().round(2))
