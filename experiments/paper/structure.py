"""Radial distribution functions and decorrelation, from the statistics that the dynamics saved."""

import json

import pandas as pd

from experiments.study import HERE, save
from koopnet.report.figure import COLORS, canvas, legend

PAIRS = {
    "water32": ["O-O", "H-O"],
    **{f"cssni3-{kind}": ["I-Sn", "Cs-I"] for kind in ("250K", "450K", "yellow")},
}

figure, (water, perovskite) = canvas(2)
rows = []
for index, (name, pairs) in enumerate(PAIRS.items()):
    stored = json.loads((HERE / "geometries" / f"{name}.json").read_text())
    ax = water if name == "water32" else perovskite
    for pair, line in zip(pairs, ("-", "--"), strict=True):
        ax.plot(
            stored["rdf"]["r"],
            stored["rdf"][pair],
            line,
            color=COLORS[index],
            label=f"{name} {pair}",
        )
    rows.append(
        {
            "system": name,
            **{key: stored[key] for key in ("temperature_K", "spacing_ps")},
            "correlation": stored["autocorrelation"][-1],
        }
    )
water.set(xlabel="r (Å)", ylabel="g(r)", xlim=(1.3, 4.7), ylim=(0, 3.6))
perovskite.set(xlabel="r (Å)", ylabel="g(r)", xlim=(2.5, 4.7), ylim=(0, 11))
for ax in (water, perovskite):
    legend(ax)
save("structure", pd.DataFrame(rows), figure)
