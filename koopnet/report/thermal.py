"""A crystal at some temperatures, as sentences, tables and figures."""

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm

from koopnet.numerics.supercell import Tiling
from koopnet.report.bands import broken_at_jumps, draw_path, label_path, path_frame
from koopnet.report.figure import COLORS, GREY, Plot, canvas, legend, style
from koopnet.report.savings import saved_with, saving_sentence
from koopnet.report.tables import Table
from koopnet.thermal.result import ThermalBands, at_kelvin
from koopnet.thermal.spectral import BROADENING

_DARKEST = 4.0  # eV⁻¹


def sentences(result: ThermalBands, functional: str, expands: bool) -> list[str]:
    """The report's opening.

    ``expands`` says whether each temperature has its own lattice constants.
    """
    static, table = result.static, result.snapshots
    gaps = [f"{one.gap_eV:.3f} eV {at_kelvin(one.kelvin)}" for one in result.temperatures]
    lines = [
        f"The KI gap is {', '.join(gaps)}, and {static.gap:.3f} eV with the nuclei at rest.",
    ]
    if error := static.method_error:
        lines.append(f"All of these share the typical distance from experiment, {error:.1f} eV.")
    lines.append("The shifts' errors leave out the supercell's size.")
    if result.phonons is None:
        lines.append("The nuclei are the trajectory's. Classical dynamics lacks zero-point motion.")
    else:
        lines += [
            f"The zero-point shift is {one.shift_eV:+.3f} ± {one.shift_std_eV:.3f} eV in KI, and "
            f"{one.dft_shift_eV:+.3f} eV in {functional}."
            for one in result.temperatures
            if one.kelvin == 0
        ]
        lines += ["There is no thermal expansion. For that, set lattice_constants."] * (not expands)
    if any(one.polar_shift_eV for one in result.temperatures):
        lines.append("The shifts include the polar crystal's long-range term.")
    lines += ["The bands include spin-orbit coupling."] * static.spin_orbit
    labels = f"{table.labels.sum()} of the snapshots' {table.orbitals.sum()} α were computed."
    return [*lines, f"{labels} {saving_sentence(saved(result), times(result), 'the snapshots')}"]


def times(result: ThermalBands) -> pd.DataFrame:
    """The seconds of each snapshot's steps."""
    return result.snapshots.filter(regex="_s$").rename(columns=lambda name: name[:-2])


def saved(result: ThermalBands) -> float | None:
    return saved_with(times(result), list(result.snapshots.labels / result.snapshots.orbitals))


def system_table(result: ThermalBands, caption: str) -> Table:
    crystal, tiling = result.static.record.system, Tiling(result.supercell.double())
    row = [str(crystal.supercell), str(tiling), str(len(tiling) * len(crystal.atoms))]
    return Table(caption, ["k-points at rest", "supercell of the snapshots", "atoms"], [row])


def gap_table(result: ThermalBands, functional: str) -> Table:
    header = ["kelvin", "gap", "shift", "sampling error", "model error", f"{functional} shift"]
    rows = []
    for one in result.temperatures:
        row = ["unknown" if one.kelvin is None else f"{one.kelvin:g}", f"{one.gap_eV:.3f}"]
        row += [f"{one.shift_eV:+.3f}", f"{one.sampling_std_eV:.3f}", f"{one.model_std_eV:.3f}"]
        polar = f"{one.polar_shift_eV:+.3f}"
        rows.append([*row, f"{one.dft_shift_eV:+.3f}", polar, str(one.snapshots)])
    return Table("The KI gap and its shift, in eV", [*header, "long-range part", "snapshots"], rows)


def snapshot_table(result: ThermalBands, functional: str) -> Table:
    seconds = times(result).sum(axis=1)
    rows = [
        [
            row.snapshot,
            f"{row.shift_eV:+.3f}",
            f"{row.dft_shift_eV:+.3f}",
            f"{row.eps_inf:.2f}",
            str(row.labels),
            f"{time:.0f}",
        ]
        for row, time in zip(result.snapshots.itertuples(), seconds, strict=True)
    ]
    header = ["snapshot", "KI shift (eV)", f"{functional} shift (eV)", "ε∞", "labels", "seconds"]
    return Table("Each snapshot, without any long-range term", header, rows)


def gap_plots(result: ThermalBands, functional: str) -> list[Plot]:
    if result.temperatures[0].kelvin is None:
        return []
    frame, static = pd.DataFrame(result.temperatures).sort_values("kelvin"), result.static_gap_eV
    figure, (ax,) = canvas()
    ax.axhline(static, color=GREY, linestyle="--", linewidth=0.9, label="KI at rest")
    ax.errorbar(frame.kelvin, frame.gap_eV, frame.shift_std_eV, capsize=3, label="KI", **style(0))
    ax.plot(
        frame.kelvin, static + frame.dft_shift_eV, label=f"with {functional}'s shift", **style(1)
    )
    ax.set(xlabel="temperature (K)", ylabel="gap (eV)")
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    caption = "The gap against temperature. The bars are the sampling and the model error together."
    return [Plot("gap", caption, figure, frame)]


def spectral_plots(result: ThermalBands) -> list[Plot]:
    bands, energies, plots = result.static, result.energies.numpy(), []
    x = bands.distances.numpy()
    borders = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    levels = np.append(energies, 2 * energies[-1] - energies[-2]) - (energies[1] - energies[0]) / 2
    for one, values in zip(result.temperatures, result.spectral_function.numpy(), strict=True):
        figure, (ax,) = canvas(width=6.0, height=4.6)
        ax.grid(False)
        picture = ax.pcolormesh(
            borders,
            levels,
            values.T,
            cmap="Blues",
            norm=PowerNorm(0.5, 0, _DARKEST),
            rasterized=True,
        )
        draw_path(ax, bands, bands.ki, color=COLORS[1], linewidth=0.5)
        ax.set(ylabel="energy from the valence band's top at rest (eV)", facecolor=picture.cmap(0))
        figure.colorbar(picture, ax=ax, label="A(k, E) (1/eV)", extend="max", aspect=35)
        caption = (
            f"The spectral function {at_kelvin(one.kelvin)}, broadened by {BROADENING} eV. The "
            "lines are the bands at rest. Only those of the Wannier functions have any weight. "
            "From 1 eV above the conduction band's bottom on, it may lie too high."
        )
        numbers = pd.DataFrame({"energy_eV": energies, "mean_over_the_path": values.mean(0)})
        name = "spectral_function" + ("" if one.kelvin is None else f"_{one.kelvin:g}K")
        plots.append(Plot(name, caption, figure, numbers.round(5)))
    return plots


def phonon_plots(result: ThermalBands) -> list[Plot]:
    if result.phonons is None:
        return []
    bands, values = result.static, result.phonons.numpy()
    figure, (ax,) = canvas()
    x = bands.distances.numpy()
    label_path(ax, x, bands.labels, (min(0, 1.1 * values.min()), 1.05 * values.max()))
    ax.plot(*broken_at_jumps(x, values), color=COLORS[0], linewidth=1.0)
    ax.set(ylabel="frequency (THz)")
    modes = pd.DataFrame(values, columns=[f"mode_{i + 1}_THz" for i in range(values.shape[1])])
    frame = path_frame(bands.k_points, bands.labels, bands.distances).join(modes).round(5)
    caption = (
        f"The phonons, of which the highest has {values.max():.2f} THz. They are interpolated "
        "between the supercell's k-points, and the snapshots use only those."
    )
    return [Plot("phonons", caption, figure, frame)]
