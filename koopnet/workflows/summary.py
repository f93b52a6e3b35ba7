"""``summary.json``, which has the same first keys for every command that writes one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from koopnet.models.uncertainty.prediction import Prediction
from koopnet.report.sentences import mean_gap
from koopnet.storage.files import write_json


class Summary(NamedTuple):
    """The head of ``summary.json``.

    ``flagged`` names the snapshots outside the training distribution.
    """

    snapshots: int
    orbitals: int
    labels: int
    gap_eV: Mapping[str, float]
    flagged: Sequence[str] = ()

    @classmethod
    def of(cls, predictions: Sequence[Prediction]) -> "Summary":
        alphas = torch.cat([p.data.alphas for p in predictions])
        counts = len(predictions), len(alphas), int(alphas.isfinite().sum())
        return cls(*counts, mean_gap(predictions), [p.info.name for p in predictions if p.flagged])

    def with_method_error(self, error: float | None) -> "Summary":
        """The summary with the gap's distance from experiment, if that is known."""
        return self._replace(gap_eV={**self.gap_eV, "method_error": error}) if error else self

    def write(self, folder: Path, warnings: Sequence[str], **more: Any) -> None:
        write_json(folder / "summary.json", {**self._asdict(), "warnings": warnings, **more})
