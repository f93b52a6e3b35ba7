"""Orbital densities beside what the paper's basis keeps of them."""

import pandas as pd
from matplotlib.colors import LogNorm

import koopnet
from experiments.study import run, save
from koopnet.report.figure import canvas

ORBITALS = {
    "water, occupied": ("water8", 0),
    "water, empty": ("water8", 40),
    "CsSnI₃, iodine": ("cssni3-250K", 40),
}

descriptor, rows = koopnet.PowerSpectrum(), []
figure, _ = canvas(3, width=3.2, height=5.6)
figure.clear()
for axes, (title, (name, index)) in zip(figure.subplots(2, 3).T, ORBITALS.items(), strict=True):
    snapshot = koopnet.read(run(name))[0]
    density, center, cell = (
        snapshot.orbital_densities[index],
        snapshot.centers[index],
        snapshot.cell,
    )
    coefficients = descriptor.coefficients([density], snapshot.total_density, cell, center[None])[
        0, 0
    ]
    rebuilt = descriptor.reconstruct(coefficients, cell, center, density.shape)
    rows.append(
        {
            "orbital": title,
            "relative_l2_error": ((rebuilt - density).norm() / density.norm()).item(),
        }
    )

    n, half = len(density), cell[0, 0].item() / 2
    shifts = (n // 2 - (center / cell.diag() * n).round().long()).tolist()
    for ax, grid, kind in zip(axes, (density, rebuilt), ("original", "reconstructed"), strict=True):
        plane = grid.roll(shifts, (0, 1, 2))[:, :, n // 2].clamp(min=1e-6)
        image = ax.imshow(
            plane.T,
            norm=LogNorm(1e-3, 3),
            origin="lower",
            extent=(-half, half) * 2,
            cmap="cividis",
            interpolation="bilinear",
        )
        ax.set(title=f"{title}\n{kind}", xlabel="x (Å)", ylabel="y (Å)", xlim=(-3, 3), ylim=(-3, 3))
figure.colorbar(image, ax=figure.axes, label="density (Å⁻³)", shrink=0.7)
save("reconstruction", pd.DataFrame(rows), figure)
