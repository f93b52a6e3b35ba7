"""Figures that set predictions against ab initio values."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from koopnet.evaluation.metrics import calibration, pooled, snapshot_errors
from koopnet.models import Prediction
from koopnet.report.figure import COLORS, GREY, Plot, canvas, legend, style
from koopnet.report.page import Sections
from koopnet.report.spectra import trajectory_plots
from koopnet.report.tables import alpha_frame, edge_table

LABELS = {"alpha": "α", "eigenvalues_meV": "eigenvalues (meV)", "gap_meV": "gap (meV)"}


def prediction_sections(
    predictions: Sequence[Prediction], parities: Sequence[Plot], name: str = ""
) -> Sections:
    of = f" of {name}" * bool(name)
    return {
        f"Accuracy{of}": [*parities, error_histogram(predictions), calibration_plot(predictions)],
        f"Test snapshots, with the predictions{of}": [
            edge_table(predictions, 100),
            *trajectory_plots(predictions),
        ],
    }


def parity(predictions: Sequence[Prediction]) -> list[Plot]:
    """One plot for the occupied orbitals, and one for the empty ones."""
    frame, plots = alpha_frame(predictions).dropna(subset="alpha_ab_initio"), []
    for index, filling in enumerate(["occupied", "empty"]):
        if (part := frame[frame.occupied == (filling == "occupied")]).empty:
            continue
        figure, (ax,) = canvas()
        x, y = part.alpha_ab_initio, part.alpha
        ax.axline((x.mean(), x.mean()), slope=1, color=GREY, linewidth=0.8)
        bars = {"linestyle": "", "elinewidth": 0.5, "alpha": 0.6, "markersize": 3}
        ax.errorbar(x, y, part.alpha_std, **style(index) | bars)
        ax.set(xlabel="ab initio α", ylabel="predicted α", title=f"{filling.capitalize()} orbitals")
        ax.xaxis.set_major_locator(MaxNLocator(5))
        caption = (
            f"Predicted against ab initio α of the {filling} orbitals, ± one standard deviation."
        )
        plots.append(Plot(f"parity_{filling}", caption, figure, part))
    return plots


def error_histogram(predictions: Sequence[Prediction]) -> Plot:
    errors = pooled(snapshot_errors(p.data, p.alphas) for p in predictions)
    name = "eigenvalues_meV" if "eigenvalues_meV" in errors else "alpha"
    values = errors[name].abs().numpy()
    counts, edges = np.histogram(values, bins=30, range=(0, max(values.max(), 1e-9)))
    figure, (ax,) = canvas()
    ax.stairs(counts, edges, fill=True, color=COLORS[0], alpha=0.7)
    ax.set(xlabel=f"absolute error in {LABELS[name]}", title="Errors")
    ax.set(ylabel="count (bars)", yscale="log")
    ax.set_ylim(0.7, max(12, 1.3 * counts.max()))
    ax.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    right = ax.twinx()
    right.plot(np.sort(values), np.arange(1, len(values) + 1) * 100 / len(values), color=COLORS[1])
    right.set(ylabel="cumulative % (line)", ylim=(0, 102))
    right.spines["top"].set_visible(False)
    numbers = {f"{name}_from": edges[:-1], f"{name}_to": edges[1:], "count": counts}
    frame = pd.DataFrame(numbers).assign(cumulative=counts.cumsum() / len(values))
    caption = "The distribution of the absolute errors, and its cumulative curve."
    return Plot("errors", caption, figure, frame)


def calibration_plot(predictions: Sequence[Prediction]) -> Plot:
    frame = pd.DataFrame(calibration(predictions))
    figure, (ax,) = canvas()
    ax.axline((50, 50), slope=1, color=GREY, linewidth=0.8)
    for index, name in enumerate(frame.columns[1:]):
        ax.plot(
            100 * frame.nominal, 100 * frame[name], label=LABELS.get(name, name), **style(index)
        )
    ax.set(xlabel="nominal interval (%)", ylabel="true values inside (%)", title="Calibration")
    legend(ax)
    caption = (
        "How often the ab initio value lies within the error bar. Above the diagonal, "
        "the bars are too wide."
    )
    return Plot("calibration", caption, figure, frame)


def learning_curves(curves: Mapping[str, pd.DataFrame], quantity: str) -> Plot:
    figure, (ax,) = canvas(height=4.0)
    for index, (name, curve) in enumerate(curves.items()):
        mean, spread = curve[f"{quantity}_mae"], curve[f"{quantity}_spread"]
        ax.plot(curve.n_train, mean, label=name, **style(index))
        low = np.maximum(mean - spread, mean / 4)  # a logarithmic axis has no room for zero
        ax.fill_between(
            curve.n_train, low, mean + spread, color=style(index)["color"], alpha=0.13, linewidth=0
        )
    ax.set(
        xlabel="training snapshots", ylabel=f"mean absolute error, {LABELS[quantity]}", yscale="log"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    legend(ax, loc="lower center", bbox_to_anchor=(0.45, 1), ncols=3, columnspacing=1)
    frame = pd.concat(curves, names=["model"]).reset_index(level=0)
    frame = frame[["model", "n_train", *(f"{quantity}_{s}" for s in ("mae", "max", "spread"))]]
    caption = (
        "Learning curves on fixed test snapshots. "
        "Bands span one standard deviation over those snapshots."
    )
    return Plot(f"learning_curve_{quantity.removesuffix('_meV')}", caption, figure, frame)
