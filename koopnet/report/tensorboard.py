"""TensorBoard logs."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.image
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from koopnet.core.errors import blame
from koopnet.evaluation.metrics import QUANTITIES
from koopnet.report.figure import Plot

# The HParams tab takes its columns from a single run, so every run announces the same metrics.
_METRICS = [
    "validation/eigenvalues_meV",
    "validation/alpha",
    "test/eigenvalues_meV",
    "test/gap_meV",
]


class Log:
    def __init__(self, writer: SummaryWriter) -> None:
        self.writer = writer

    def errors(self, prefix: str, metrics: Mapping[str, Any], step: int) -> None:
        """``step`` is the number of training snapshots."""
        for name in QUANTITIES:
            if name in metrics:
                self.writer.add_scalar(f"{prefix}/{name}", metrics[name]["mae"], step)
                self.writer.add_scalar(f"{prefix}_max/{name}", metrics[name]["max"], step)

    def curves(self, prefix: str, curves: Mapping[str, Sequence[float]]) -> None:
        for name, values in curves.items():
            for step, value in enumerate(values):
                self.writer.add_scalar(f"{prefix}/{name}", value, step)

    def plots(self, plots: Sequence[Plot]) -> None:
        for plot in plots:
            pixels = matplotlib.image.imread(io.BytesIO(plot.render("png")))
            self.writer.add_image(plot.name, pixels[..., :3], dataformats="HWC")


@contextmanager
def tensorboard(folder: Path, hyperparameters: Mapping[str, Any]) -> Iterator[Log]:
    with blame(folder), SummaryWriter(str(folder / "tensorboard")) as writer:
        # add_hparams would start a second run, apart from this one's scalars and images.
        for summary in hparams(dict(hyperparameters), dict.fromkeys(_METRICS)):
            writer.file_writer.add_summary(summary)  # type: ignore[union-attr]
        yield Log(writer)
