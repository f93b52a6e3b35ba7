"""TensorBoard logs. They are built in memory, so that the file is whole or absent.

SummaryWriter writes from a thread, where a full disk ends in a traceback and half a file.
"""

import io
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from koopnet.evaluation.metrics import QUANTITIES
from koopnet.report.figure import Plot
from koopnet.storage.files import write_atomically


class Log:
    def __init__(self) -> None:
        self.buffer = io.BytesIO()
        self.add(file_version="brain.Event:2")

    def add(self, **fields: Any) -> None:
        RecordWriter(self.buffer).write(Event(wall_time=time.time(), **fields).SerializeToString())

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self.add(summary=summary.scalar(tag, value), step=step)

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
            self.add(summary=summary.image(plot.name, pixels[..., :3], dataformats="HWC"))


@contextmanager
def tensorboard(folder: Path, hyperparameters: Mapping[str, Any]) -> Iterator[Log]:
    log = Log()
    # With no list of columns, the HParams tab gathers them from all runs, not from the first alone.
    _, start, end = summary.hparams(dict(hyperparameters), {})
    log.add(summary=start)
    yield log
    log.add(summary=end)
    write_atomically(
        folder / "tensorboard" / "events.out.tfevents.0.koopnet", log.buffer.getvalue()
    )
