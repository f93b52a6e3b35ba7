"""TensorBoard logs. The file is whole or absent, and its name does not tell the machine's."""

import io
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.image
from torch.utils.tensorboard import SummaryWriter, summary

from koopnet.evaluation.metrics import QUANTITIES
from koopnet.report.figure import Plot
from koopnet.storage.files import write_atomically


class Log(SummaryWriter):
    """A writer that also takes koopnet's metrics, loss curves and plots."""

    def errors(self, prefix: str, metrics: Mapping[str, Any], step: int) -> None:
        """Log some metrics, where ``step`` is the number of training snapshots."""
        for name in QUANTITIES:
            if name in metrics:
                self.add_scalar(f"{prefix}/{name}", metrics[name]["mae"], step)
                self.add_scalar(f"{prefix}_max/{name}", metrics[name]["max"], step)

    def curves(self, prefix: str, curves: Mapping[str, Sequence[float]]) -> None:
        for name, values in curves.items():
            for step, value in enumerate(values, start=1):
                self.add_scalar(f"{prefix}/{name}", value, step)

    def plots(self, plots: Sequence[Plot]) -> None:
        for plot in plots:
            pixels = matplotlib.image.imread(io.BytesIO(plot.png))
            self.add_image(plot.name, pixels[..., :3], dataformats="HWC")


@contextmanager
def tensorboard(folder: Path, hyperparameters: Mapping[str, Any]) -> Iterator[Log]:
    with tempfile.TemporaryDirectory() as scratch:
        with Log(scratch) as log:
            # Without the columns that add_hparams lists, the HParams tab gathers those of all runs.
            _, start, end = summary.hparams(dict(hyperparameters), {})
            log.file_writer.add_summary(start)
            yield log
            log.file_writer.add_summary(end)
        (events,) = Path(scratch).iterdir()
        write_atomically(folder / "tensorboard/events.out.tfevents.0.koopnet", events.read_bytes())
