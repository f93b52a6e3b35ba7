"""The bands of a kcw.x run along the standard path, with error bars."""

from collections.abc import Sequence

import pandas as pd
import torch

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.core.snapshot import Snapshot
from koopnet.core.spin import SPINS
from koopnet.engine.system.band_path import BandPath
from koopnet.models import Prediction
from koopnet.numerics.units import BOHR
from koopnet.report.bands import broken_at_jumps, label_path, path_frame, shown_window
from koopnet.report.figure import COLORS, GREY, Plot, canvas, legend
from koopnet.runtime.errors import KoopnetError, warn

_SPACING = 0.04  # Å⁻¹


def interpolated_bands(
    snapshots: Sequence[Snapshot], predictions: Sequence[Prediction]
) -> pd.DataFrame:
    """One row for each band at each point, of the crystals among them. Energies are the run's."""
    frames = []
    for snapshot, prediction in zip(snapshots, predictions, strict=False):
        if (run := snapshot.plane_waves) and snapshot.hamiltonian and len(run.supercell) > 1:
            try:
                frames.append(_frame(snapshot, run, snapshot.hamiltonian, prediction))
            except KoopnetError as error:
                warn(f"{snapshot.name} gets no bands between its k-points, since {error}")
    return pd.concat(frames).round(5) if frames else pd.DataFrame()


def interpolated_plot(bands: pd.DataFrame) -> Plot:
    """The plot of the first snapshot's bands."""
    own = bands[bands.snapshot == bands.snapshot.iloc[0]]
    tops, path = own[own.occupied].max(numeric_only=True), own.drop_duplicates("point")
    x, (figure, (ax,)) = path.distance.to_numpy(), canvas(width=6, height=4.2)
    for (spin, band), rows in own.groupby(["spin", "band"]):
        curves = rows.dft_eV - tops.dft_eV, rows.ki_eV - tops.ki_eV, 2 * rows.ki_std_eV
        where, dft, ki, width = broken_at_jumps(x, *(curve.to_numpy() for curve in curves))
        name, first = f"KI, spin {SPINS[spin]}" if own.spin.any() else "KI", band == 1
        ax.plot(where, dft, "--", color=GREY, linewidth=0.7, label="DFT" * (first and not spin))
        ax.plot(where, ki, color=COLORS[spin], linewidth=0.9, label=name * first)
        ax.fill_between(where, ki - width, ki + width, color=COLORS[spin], alpha=0.3, lw=0)
    levels = own.ki_eV - tops.ki_eV
    ax.plot(own.distance[own.on_mesh], levels[own.on_mesh], "k.", markersize=3)
    gap = 0 if own.occupied.all() else levels[~own.occupied].min()
    label_path(ax, x, path.label.tolist(), shown_window(levels.min(), gap))
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    caption = (
        f"The bands of {own.snapshot.iloc[0]}. The shading is two standard deviations from the "
        f"errors in α, and reaches at most {2000 * own.ki_std_eV.max():.1f} meV to each side. "
        "The dots are at the run's own k-points."
    )
    return Plot("bands", caption, figure, own)


def _frame(
    snapshot: Snapshot, run: PlaneWaveRun, whole: KIHamiltonian, prediction: Prediction
) -> pd.DataFrame:
    from koopnet.engine.other_codes.along_path import hamiltonians_along  # PySCF is slow to import

    lines = BandPath.of(run.atoms).lines(BOHR * run.cell, _SPACING)
    points, own = torch.cat([line.points for line in lines]), snapshot.translations.originals
    alphas, covariance = prediction.alphas[own], prediction.covariance[own][:, own]
    levels = []
    for hamiltonian in hamiltonians_along(run, whole, points):
        slopes = hamiltonian.jacobian(alphas)
        std = ((slopes @ covariance) * slopes).sum(1).clamp(min=0).sqrt()
        levels.append(torch.stack([*map(hamiltonian.eigenvalues, (0 * alphas, alphas)), std], 1))

    labels = [label for line in lines for label in line.labels]
    path = path_frame(points, labels, torch.cat([line.distances for line in lines]))
    path.insert(0, "snapshot", snapshot.name)
    steps = points * torch.tensor(run.supercell.repeats)
    path["on_mesh"] = ((steps - steps.round()).abs() < 1e-6).all(1).numpy()
    bands = pd.DataFrame({"spin": snapshot.spin[own].numpy()})
    bands["band"] = bands.groupby("spin").cumcount() + 1
    bands["occupied"] = snapshot.occupied[own].numpy()
    frame = path.merge(bands, how="cross")
    frame[["dft_eV", "ki_eV", "ki_std_eV"]] = torch.cat(levels).numpy()
    return frame
