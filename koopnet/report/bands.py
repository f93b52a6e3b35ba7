"""A band structure as a table, a figure and sentences."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d, map_coordinates
from torch import Tensor

from koopnet.core.spin import SPINS
from koopnet.numerics.units import HARTREE
from koopnet.report.figure import COLORS, GREY, Plot, canvas, legend
from koopnet.report.tables import Table

if TYPE_CHECKING:
    from koopnet.engine.bands.band_structure import BandStructure

_NEAR = 0.02  # in units of the reciprocal lattice
_BROADENING, _STEP = 0.1, 0.02  # eV
_SAMPLES = 40  # k-points along each axis, between those of the mesh
_BELOW, _ABOVE = 14.0, 8.0  # eV that are shown of the valence and the conduction bands
_STYLES: dict[str, dict[str, Any]] = {
    "dft": {"color": GREY, "linestyle": "--", "linewidth": 0.9},
    "ki": {"color": COLORS[0], "linewidth": 1.2},
}


def path_frame(k_points: Tensor, labels: Sequence[str], distances: Tensor) -> pd.DataFrame:
    """One row for each point."""
    points = pd.DataFrame(k_points.numpy(), columns=["k1", "k2", "k3"])
    points.insert(0, "point", range(1, len(points) + 1))
    points.insert(1, "label", labels)
    points.insert(2, "distance", distances.numpy())
    return points


def band_frame(bands: "BandStructure") -> pd.DataFrame:
    """One row for each band at each point of the path. Two spins come one after the other."""
    if bands.spins:
        frames = [band_frame(own).assign(spin=spin) for spin, own in enumerate(bands.spins)]
        return pd.concat(frames, ignore_index=True)
    count = bands.ki.shape[1]
    points = path_frame(bands.k_points, bands.labels, bands.distances)
    levels = pd.DataFrame(
        {"band": range(1, count + 1), "occupied": np.arange(count) < bands.n_occupied}
    )
    frame = points.merge(levels, how="cross")
    # Adding zero turns −0.0 into 0.0.
    dft, ki = (levels.flatten().numpy().round(5) + 0.0 for levels in (bands.dft, bands.ki))
    return frame.round(5).assign(dft_eV=dft, ki_eV=ki)


def shown_window(lowest: float, gap: float) -> tuple[float, float]:
    return max(lowest - 1, -_BELOW), gap + _ABOVE


def _window(bands: "BandStructure") -> tuple[float, float]:
    return shown_window(float(bands.ki.min()), bands.gap)


def panels(bands: "BandStructure") -> tuple[Figure, list[tuple[Any, "BandStructure"]]]:
    """The axes for each spin's bands."""
    figure, axes = canvas(len(bands.spins) or 1, height=4.2)
    for ax, name in zip(axes, SPINS if bands.spins else (), strict=False):
        ax.set_xlabel(f"spin {name}")
    return figure, list(zip(axes, bands.spins or [bands], strict=True))


def draw_path(ax: Any, bands: "BandStructure", levels: Tensor, **style: Any) -> Any:
    """Draw levels (points, bands) along the path, and return the first line."""
    x = bands.distances.numpy()
    label_path(ax, x, bands.labels, _window(bands))
    return ax.plot(*broken_at_jumps(x, levels.numpy()), **style)[0]


def label_path(ax: Any, x: np.ndarray, labels: Sequence[str], window: tuple[float, float]) -> None:
    ticks: dict[float, list[str]] = {}
    for place, label in zip(x, labels, strict=True):
        if label:  # where the path jumps, two names share one place
            ticks.setdefault(place, []).append(label)
    ax.set_xticks(list(ticks), ["\n".join(names) for names in ticks.values()], fontsize=8)
    ax.set(xlim=(0, x[-1]), ylim=window, ylabel="energy from the valence band's top (eV)")


def broken_at_jumps(x: np.ndarray, *curves: np.ndarray) -> list[np.ndarray]:
    jumps = np.flatnonzero(np.diff(x) == 0) + 1
    return [np.insert(values, jumps, np.nan, axis=0) for values in (x, *curves)]


def band_plots(bands: "BandStructure", functional: str) -> list[Plot]:
    names, limits = {"dft": functional.upper(), "ki": "KI"}, _window(bands)
    figure, spins = panels(bands)
    for ax, own in spins:
        for key, name in names.items():
            draw_path(ax, bands, getattr(own, key), **_STYLES[key]).set_label(name)
        legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    counts = " and ".join(dict.fromkeys(str(own.ki.shape[1] - own.n_occupied) for _, own in spins))
    caption = f"The occupied bands and the lowest {counts} empty ones."
    plots = [Plot("bands", caption, figure, band_frame(bands))]

    frame = density_of_states(bands)
    figure, (ax,) = canvas(height=4.2)
    sides = {"_up": 1, "_down": -1} if bands.spins else {"": 1}
    for key, name in names.items():
        for suffix, side in sides.items():
            label = name * (side > 0)
            ax.plot(side * frame[key + suffix], frame.energy_eV, label=label, **_STYLES[key])
    shown = frame[frame.energy_eV.between(*limits)]
    most = 1.05 * shown[[key + suffix for key in names for suffix in sides]].max(axis=None)
    ax.set(xlim=(-most if bands.spins else 0, most), ylim=limits)
    ax.set(xlabel="states per eV and primitive cell", ylabel="energy (eV)")
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    caption = (
        f"The density of states, broadened by {_BROADENING} eV, as far as these bands give it."
        + " Spin up is drawn to the right, and spin down to the left." * bool(bands.spins)
    )
    return [*plots, Plot("density_of_states", caption, figure, frame)]


def density_of_states(bands: "BandStructure") -> pd.DataFrame:
    """Linear interpolation between the mesh's points can put no state into the gap."""
    bins = np.arange(float(bands.mesh.min()) - 1, float(bands.mesh.max()) + 1, _STEP)
    frame, keys = pd.DataFrame({"energy_eV": bins[:-1] + _STEP / 2}), ["dft", "ki"]
    spins = [_counted(own, bins) for own in bands.spins or [bands]]
    frame[keys] = np.sum(spins, axis=0)
    for name, own in zip(SPINS, spins if bands.spins else (), strict=False):
        frame[[f"{key}_{name}" for key in keys]] = own
    return frame.dropna(how="all", subset=frame.columns[1:]).round(5)


def _counted(bands: "BandStructure", bins: np.ndarray) -> np.ndarray:
    """One channel's density of states in DFT and in KI, (bins, 2)."""
    mesh, columns = bands.mesh.movedim(-1, 1).numpy(), []
    axes = ((np.arange(_SAMPLES) + 0.5) * n / _SAMPLES for n in mesh.shape[2:])
    points = np.meshgrid(*axes, indexing="ij")
    electrons = bands.record.system.occupation / (1 + bands.spin_orbit)  # in a band
    for levels in mesh:
        dense = [map_coordinates(band, points, order=1, mode="grid-wrap") for band in levels]
        counts = electrons * np.histogram(dense, bins)[0] / (_SAMPLES**3 * _STEP)
        columns.append(gaussian_filter1d(counts, _BROADENING / _STEP))
        columns[-1][bins[:-1] + _STEP / 2 > levels[-1].min()] = np.nan  # higher bands begin there
    return np.column_stack(columns)


def place_of(bands: "BandStructure", k: Tensor) -> str:
    """Such as ``Γ``, ``0.84 of the way from Γ to X``, or coordinates off the path."""
    offsets = (bands.k_points - k).norm(dim=1)
    if offsets.min() > _NEAR:
        return "k = ({:.3f}, {:.3f}, {:.3f}), off the path".format(*k.tolist())
    index, named = int(offsets.argmin()), [i for i, label in enumerate(bands.labels) if label]
    # A band is flat at a special point, so there the last meV of noise would decide.
    if offsets[nearest := named[int(offsets[named].argmin())]] <= _NEAR:
        return bands.labels[nearest]
    start, end = max(i for i in named if i < index), min(i for i in named if i > index)
    share = (index - start) / (end - start)
    return f"{share:.2f} of the way from {bands.labels[start]} to {bands.labels[end]}"


def edge_table(bands: "BandStructure", functional: str) -> Table:
    zero, names = bands.edges[0, 0], [functional.upper(), "KI"]
    rows, spins = [], zip((f", spin {name}" for name in SPINS), bands.spins, strict=False)
    for suffix, own in [("", bands), *spins]:
        for name, (top, low), ks in zip(names, own.edges - zero, own.edge_points, strict=True):
            at_top, at_low = (place_of(bands, k) for k in ks)
            cells = f"{top:z.2f}", at_top, f"{low:.2f}", at_low, f"{low - top:.2f}"
            rows.append([name + suffix, *cells])
    caption = f"Band edges in eV, from the top of {names[0]}'s valence band"
    return Table(caption, ["functional", "VBM", "at", "CBM", "at", "gap"], rows)


def wannier_frame(bands: "BandStructure") -> pd.DataFrame:
    record, numbers = bands.record, torch.arange(1, len(bands.record.alphas) + 1)
    unscreened = HARTREE * record.response.unscreened / 2
    occupied = record.occupied
    columns = {
        "orbital": numbers,
        "occupied": occupied,
        "equivalent_to": numbers[record.representatives],
        "dft_level_eV": record.dft[0].diag() - bands.edges[0, 0],
        "alpha": record.alphas,
        "shift_eV": record.alphas * unscreened.where(~occupied, -unscreened),
    }
    columns |= {"spin": record.spin} if bands.spins else {}
    columns |= {"alpha_std": record.errors.alphas} if record.errors else {}
    return pd.DataFrame({name: column.numpy() for name, column in columns.items()})


def wannier_table(bands: "BandStructure") -> Table:
    groups = wannier_frame(bands).groupby("equivalent_to")
    rows = [
        [", ".join(map(str, group.orbital)), "occupied" if group.occupied.all() else "empty"]
        + [f"{group[key].mean():.3f}" for key in ("dft_level_eV", "alpha", "shift_eV")]
        for _, group in groups
    ]
    header = ["orbitals", "filling", "DFT level (eV)", "α", "shift (eV)"]
    caption = "The primitive cell's Wannier functions. Those in one row are screened alike."
    if bands.record.errors:
        header.append("error of α")
        for row, std in zip(rows, groups.alpha_std.max(), strict=True):
            row.append(f"{std:.4f}" if std else "computed")
    if bands.spins:
        caption += f" The first {len(bands.spins[0].record.alphas)} are of spin up."
    return Table(caption, header, rows)
