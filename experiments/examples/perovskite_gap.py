"""The gap of black CsSnI₃ at two temperatures, term by term.

The calculation stays in ``runs/thermal``, and resumes. From nothing, it takes two hours.
"""

import ase.io
import pandas as pd

import koopnet
from experiments.study import HERE, save
from koopnet.report.thermal import spectral_plots

KELVIN, FRAMES = (250, 450), ":4"

crystal = ase.io.read(HERE / "geometries" / "cssni3.cif")
frames = [ase.io.read(HERE / "geometries" / f"cssni3-80-{t}K.xyz", FRAMES) for t in KELVIN]
result = koopnet.calculate_thermal(
    crystal, KELVIN, trajectory=frames, tolerance_meV=50, output=HERE / "runs/thermal/CsSnI3"
)
static, rows = result.static, []
dft, ki = static.scalar_gaps.tolist()
for one in result.temperatures:
    rows.append(
        {
            "kelvin": one.kelvin,
            "pbe_at_rest": dft,
            "ki_at_rest": ki - dft,
            "spin_orbit": static.gap - ki,
            "nuclei_in_pbe": one.dft_shift_eV,
            "nuclei_in_ki": one.shift_eV - one.dft_shift_eV,
            "gap": one.gap_eV,
            "sampling_error": one.sampling_std_eV,
            "model_error": one.model_std_eV,
        }
    )
save("perovskite_snapshots", result.snapshots.drop(columns="geometry"))
figure = spectral_plots(result)[0].figure
figure.axes[0].set_ylim(-3.5, 3.5)
save("perovskite_gap", pd.DataFrame(rows), figure)
