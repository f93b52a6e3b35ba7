"""From a temperature's snapshots to its band edges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from koopnet.core.snapshot import geometry_id
from koopnet.labelling.loop import ActiveLearning
from koopnet.thermal.edges import Peak, Valley
from koopnet.thermal.ensembles import Ensemble
from koopnet.thermal.result import Temperature, at_kelvin
from koopnet.thermal.snapshots import SnapshotSolver
from koopnet.thermal.spectral import spectral_function

_BLURRED = 0.4  # of a band edge's weight; with less in its peak, it is no sharp level


class ThermalAverage:
    """The mean over an ensemble, all of whose snapshots are in the folder.

    Args:
        loop: Has all the labels.
        polar: (2,), the long-range shifts of the two edges in eV.
    """

    def __init__(
        self, ensemble: Ensemble, solver: SnapshotSolver, loop: ActiveLearning, polar: Tensor
    ) -> None:
        self.ensemble, self.edges, self.polar = ensemble, solver.edges(), polar
        stored = {name: solver.folder.load(atoms) for name, atoms in ensemble.snapshots.items()}
        self._loop = loop
        self._predictions = [loop.predict(solver.features(own))[0] for own in stored.values()]
        pairs = zip(stored.items(), self._predictions, strict=True)
        self.records = {name: replace(own, alphas=p.alphas) for (name, own), p in pairs}
        self.valleys, self.peaks = zip(*map(self._edge, (0, 1)), strict=True)

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The errors of the sampling and of the model, in eV."""
        shifts = _table(self.peaks, "shift").view(len(self.ensemble.samples), -1, 2).mean(1)
        slopes = [(low.slopes - top.slopes) for top, low in zip(*self.peaks, strict=True)]
        learned = self._loop.std_of_mean(self._predictions, slopes)
        return self.ensemble.sampling_std(shifts), learned

    def temperature(self) -> Temperature:
        static, (top, bottom) = self.edges.reference.bands.gap, self.valleys
        # A rival valley that has overtaken an edge starts from its own energy.
        common = self.polar + torch.tensor([top.energy, bottom.energy - static])
        ki, dft = (_table(one, "shift").mean(0) + common for one in (self.peaks, self._dft_peaks))
        return Temperature(
            kelvin=self.ensemble.kelvin,
            gap_eV=static + float(ki.diff()),
            shift_eV=float(ki.diff()),
            shift_std_eV=math.hypot(*self.errors),
            dft_shift_eV=float(dft.diff()),
            sampling_std_eV=self.errors[0],
            model_std_eV=self.errors[1],
            polar_shift_eV=float(self.polar.diff()),
            valence_shift_eV=float(ki[0]),
            conduction_shift_eV=float(ki[1]),
            snapshots=len(self.records),
        )

    def spectral_function(self) -> Tensor:
        edges, each = self.edges, list(map(self.edges.hamiltonian, self.records.values()))
        return spectral_function(edges.reference, edges.perfect[True], each, self.polar)

    def rows(self) -> Iterator[dict[str, Any]]:
        """A row for each snapshot. Its shifts are without the long-range term."""
        ki, dft = (_table(one, "shift").diff() for one in (self.peaks, self._dft_peaks))
        for index, (name, record) in enumerate(self.records.items()):
            yield {
                "snapshot": name,
                "kelvin": self.ensemble.kelvin,
                "shift_eV": float(ki[index]),
                "dft_shift_eV": float(dft[index]),
                "eps_inf": record.response.eps_inf,
                "orbitals": len(record.alphas),
                "labels": int(self._predictions[index].computed.sum()),
                "geometry": geometry_id(record.system.atoms),
            } | {f"{step}_s": time for step, time in record.seconds.items()}

    def warnings(self) -> Iterator[str]:
        for record in self.records.values():
            yield from record.warnings
        weights = _table(self.peaks, "weight").mean(0).tolist()
        for band, weight in zip(("valence", "conduction"), weights, strict=True):
            if weight < _BLURRED:
                yield (
                    f"{at_kelvin(self.ensemble.kelvin)}, the peak of the {band} band's edge holds "
                    f"only {weight:.0%} of its weight, so the gap is blurred"
                )

    @cached_property
    def _dft_peaks(self) -> list[list[Peak]]:
        return [self._peaks(valley, ki=False) for valley in self.valleys]

    def _peaks(self, valley: Valley, ki: bool = True) -> list[Peak]:
        return [self.edges.peak(record, valley, ki) for record in self.records.values()]

    def _edge(self, side: int) -> tuple[Valley, list[Peak]]:
        """The valley that reaches furthest into the gap, and its peak in each snapshot."""
        found = [(v, self._peaks(v)) for v in self.edges.valleys if v.side == side]
        levels = torch.stack([v.energy + _table([peaks], "shift").mean() for v, peaks in found])
        return found[levels.argmin() if side else levels.argmax()]


def _table(edges: Sequence[Sequence[Peak]], field: str) -> Tensor:
    """One field of each edge's peaks, as (snapshots, edges)."""
    rows = [[getattr(peak, field) for peak in peaks] for peaks in zip(*edges, strict=True)]
    return torch.tensor(rows, dtype=torch.float64)
