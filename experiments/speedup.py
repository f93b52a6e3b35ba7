"""The speed-up from predicting α, from the step times that the engine measured."""

import time

import numpy as np
import pandas as pd
from study import run as run_folder
from study import save

import koopnet
from koopnet.data import Resources
from koopnet.data.reading import locate
from koopnet.engine.record import Record
from koopnet.report.figure import GREY, canvas, legend, style

figure, (ax,) = canvas(width=5)
rows, lengths = [], np.arange(3, 101)
for index, name in enumerate(["water8", "water32", "cssni3-250K"]):
    files = sorted(locate(run_folder(name)).glob("snapshots/*.safetensors"))
    steps = pd.DataFrame([Record.load(path).seconds for path in files]).median()
    start = time.perf_counter()
    koopnet.featurize(koopnet.read(run_folder(name))[:1], resources=Resources(cache=False))
    descriptors = time.perf_counter() - start

    ab_initio = steps.sum()
    row = {"system": name, **steps, "descriptors": descriptors}
    # A labelled snapshot needs the uncoupled response in any case.
    for variant, skipped in (
        ("default", ["response"]),
        ("densities_only", ["response", "uncoupled"]),
    ):
        predicted = ab_initio - steps[skipped].sum() + descriptors
        gains = lengths * ab_initio / (3 * (ab_initio + descriptors) + (lengths - 3) * predicted)
        row |= {
            f"{variant}_one": ab_initio / predicted,
            f"{variant}_20": gains[lengths == 20].item(),
        }
        label = f"{name}, {variant.replace('_', ' ')}"
        ax.plot(
            lengths,
            gains,
            "-" if variant == "default" else "--",
            label=label,
            markevery=20,
            **style(index),
        )
    rows.append(row)
ax.axhline(1, color=GREY, linewidth=0.8)
ax.set(xlabel="snapshots, three of them labelled", ylabel="speed-up of the whole engine run")
legend(ax, loc="lower center", bbox_to_anchor=(0.45, 1), ncols=2)
save("speedup", pd.DataFrame(rows), figure)
