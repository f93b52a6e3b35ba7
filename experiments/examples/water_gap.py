"""Liquid water's gap against the size of its cell, with α learned on small cells.

Snapshots that ``runs/`` lacks are computed first. From nothing, that takes hours.
"""

import ase.io
import pandas as pd
from matplotlib.figure import Figure

import koopnet
from experiments.study import DEFAULT, DENSITY_GROUPS, HERE, run, save
from koopnet.data import Cluster, OrbitalDataset
from koopnet.descriptors import pretrained_descriptor
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.run_folder import RunFolder, snapshot_name
from koopnet.models import Pretrained
from koopnet.models.uncertainty.prediction import Prediction
from koopnet.report.figure import GREY, canvas, legend, style
from koopnet.workflows.engine_tasks import FrameSolver, label_first

EXPERIMENT = 8.7  # eV
# Molecules: how many snapshots there are, and how many of them are labelled.
CELLS = {8: (10, 10), 16: (8, 8), 32: (6, 1), 64: (2, 1), 128: (1, 0)}


def snapshots(molecules: int) -> list[koopnet.Snapshot]:
    name = "water32" if molecules == 32 else f"liquid{molecules}"
    count, labelled = CELLS[molecules]
    images = ase.io.read(HERE / "geometries" / f"{name}.xyz", f":{count}")
    frames = {snapshot_name(index): atoms for index, atoms in enumerate(images)}
    folder = RunFolder(run(f"gap-of-{molecules}"))
    settings = EngineSettings(eps_inf=1.78)
    folder.begin(settings, frames)
    label_first(FrameSolver(folder, settings, "cpu", uncoupled=False), frames, labelled, Cluster())
    return koopnet.read(folder.path)


def transfer(features: dict[str, dict[int, OrbitalDataset]]) -> pd.DataFrame:
    """Each larger cell's labelled snapshot, from all the labels of the smaller cells."""
    rows = []
    for name, data in features.items():
        for molecules in (32, 64):
            smaller = OrbitalDataset.concatenate([d for n, d in data.items() if n < molecules])
            model = koopnet.train(smaller, Pretrained() if name == "pretrained" else DEFAULT)
            metrics = koopnet.evaluate(model, data[molecules].select([0]))
            errors = {key: metrics[key]["mae"] for key in ("eigenvalues_meV", "gap_meV")}
            flagged = bool(metrics["flagged_snapshots"])
            rows.append({"model": name, "molecules": molecules, **errors, "flagged": flagged})
    return pd.DataFrame(rows)


def gaps(prediction: Prediction) -> dict[str, float]:
    gap, std = prediction.edges()["gap"]
    return {"pbe": prediction.dft_gap, "ki": gap, "ki_std": std, "flagged": prediction.flagged}


def draw(table: pd.DataFrame) -> Figure:
    figure, (ax,) = canvas(width=5.6, height=4)
    for index, column in enumerate(("ki", "pbe")):
        look, means = style(index), table.groupby("molecules")[column].mean()
        ax.scatter(table.molecules, table[column], 8, look["color"], alpha=0.35, linewidths=0)
        ax.plot(means, label=column.upper(), **look)
    ax.axhline(EXPERIMENT, color=GREY, linestyle="--", label="experiment")
    ax.set(xscale="log", xlabel="molecules in the cell", ylabel="gap (eV)")
    ax.set_xticks(list(CELLS), list(map(str, CELLS)))
    ax.minorticks_off()
    legend(ax, loc=(0.04, 0.3))
    return figure


if __name__ == "__main__":
    cells = {molecules: snapshots(molecules) for molecules in CELLS}
    data = {n: koopnet.featurize(cell, pretrained_descriptor()) for n, cell in cells.items()}
    labelled = {n: cell[:count] for n, cell in cells.items() if (count := CELLS[n][1])}
    usual = {n: koopnet.featurize(s).with_groups(DENSITY_GROUPS) for n, s in labelled.items()}
    save("water_transfer", transfer({"pretrained": data, "densities only": usual}))

    model = koopnet.train(OrbitalDataset.concatenate([data[8], data[16], data[32]]), Pretrained())
    table = pd.DataFrame(
        {"molecules": n, **gaps(p.with_labels())}
        for n, cell in data.items()
        for p in model.estimate(cell)
    )
    save("water_gap", table, draw(table), show=False)
    table["shift"] = table.ki - table.pbe
    print(table.groupby("molecules").agg(["mean", "sem"]).round(3).to_string())
