"""A crystal's gap and spectral function at each temperature."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
from torch import Tensor

from koopnet.engine.bands.band_structure import BandStructure
from koopnet.storage.files import write_atomically
from koopnet.storage.formats import stamp
from koopnet.thermal.spectral import BROADENING


class Temperature(NamedTuple):
    """The gap at one temperature. All shifts count from the perfect crystal at rest.

    Attributes:
        kelvin: Nothing for a trajectory whose temperature was not given.
        gap_eV: KI's.
        shift_eV: That of KI's gap.
        shift_std_eV: The sampling and the model error together.
        dft_shift_eV: That of the base functional's gap between the same two edges.
        sampling_std_eV: From the scatter of the snapshots.
        model_std_eV: From the α that were predicted.
        polar_shift_eV: The long-range term, which both shifts include.
        valence_shift_eV: That of KI's valence band edge, against the mean potential.
        conduction_shift_eV: The same of its conduction band edge.
        snapshots: How many the mean is over.
    """

    kelvin: float | None
    gap_eV: float
    shift_eV: float
    shift_std_eV: float
    dft_shift_eV: float
    sampling_std_eV: float
    model_std_eV: float
    polar_shift_eV: float
    valence_shift_eV: float
    conduction_shift_eV: float
    snapshots: int


@dataclass(frozen=True, eq=False, repr=False)
class ThermalBands:
    """A crystal's KI gap and spectral function at some temperatures.

    Attributes:
        static: The bands of the perfect crystal at rest, whose path the rest follows.
        temperatures: For each, its ``kelvin``, ``gap_eV``, ``shift_eV``, ``shift_std_eV`` and
            ``dft_shift_eV``, and the other entries of ``summary.json``.
        energies: (energies,) in eV from the top of the static valence band.
        spectral_function: (temperatures, points, energies) in eV⁻¹. Each band has a weight of 1.
        phonons: (points, modes) in THz, or nothing if the snapshots are a trajectory's.
        supercell: (3, 3), the snapshots' lattice vectors in units of the primitive cell's.
        snapshots: A row for each, with its shifts, its labels and its time.
    """

    static: BandStructure
    temperatures: Sequence[Temperature]
    energies: Tensor
    spectral_function: Tensor
    phonons: Tensor | None
    supercell: Tensor
    snapshots: pd.DataFrame

    def __repr__(self) -> str:
        formula = self.static.record.system.atoms.get_chemical_formula()
        gaps = ", ".join(f"{t.gap_eV:.3f} eV {at_kelvin(t.kelvin)}" for t in self.temperatures)
        return f"ThermalBands({formula}, gap {self.static_gap_eV:.3f} eV at rest, {gaps})"

    @property
    def static_gap_eV(self) -> float:
        """The KI gap of the perfect crystal."""
        return self.static.gap


def at_kelvin(kelvin: float | None) -> str:
    return "in the trajectory" if kelvin is None else f"at {kelvin:g} K"


def write_spectral_function(path: Path, result: ThermalBands) -> None:
    bands, buffer = result.static, io.BytesIO()
    arrays = {
        "spectral_function": result.spectral_function,
        "energies_eV": result.energies,
        "k_points": bands.k_points,
        "distances": bands.distances,
        "static_bands_eV": bands.ki,
    }
    with h5py.File(buffer, "w") as file:
        file.attrs.update(stamp("spectral function") | {"broadening_eV": BROADENING})
        for name, values in arrays.items():
            file.create_dataset(name, data=values.numpy(), compression="gzip")
        file["kelvin"] = np.array([one.kelvin for one in result.temperatures], dtype=float)
        file["labels"] = np.array(bands.labels, dtype=h5py.string_dtype())
    write_atomically(path, buffer.getvalue())
