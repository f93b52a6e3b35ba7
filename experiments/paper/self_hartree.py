"""The self-Hartree energy against α, for the liquid and for three acenes."""

import numpy as np
import pandas as pd

import koopnet
from experiments.study import run, save
from koopnet.descriptors import SelfHartree
from koopnet.report.figure import canvas, legend, style

figure, axes = canvas(3, width=3.4)
rows = []
for ax, name in zip(axes, ("water8", "acenes-kohn-sham", "acenes-localized"), strict=True):
    data = koopnet.load_dataset(run(name), SelfHartree())
    for index, (filling, chosen) in enumerate(data.fillings().items()):
        energies, alphas = data.features[chosen, 0], data.alphas[chosen]
        ax.plot(
            energies,
            alphas,
            linestyle="",
            alpha=0.6,
            label=filling,
            **style(index) | {"markersize": 3},
        )
        rows.append(
            {
                "system": name,
                "orbitals": filling,
                "correlation": np.corrcoef(energies, alphas)[0, 1],
            }
        )
    ax.set(xlabel="self-Hartree energy (eV)", ylabel="α", title=name)
    legend(ax)
save("self_hartree", pd.DataFrame(rows), figure)
