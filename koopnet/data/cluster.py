"""Running one function over many snapshots: in this process, or on Dask workers."""

import logging
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from koopnet.core.errors import KoopnetError, check_choice, check_number, collected_warnings, warn
from koopnet.core.progress import progress

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Cluster:
    """Where snapshots are processed. Workers must see the same files as this process.

    Attributes:
        kind: ``serial``, ``local``, ``scheduler`` or ``slurm``.
        workers: How many local processes, or SLURM jobs, to start.
        address: That of a running Dask scheduler.
        slurm: Arguments of ``dask_jobqueue.SLURMCluster``.
    """

    kind: str = "serial"
    workers: int = 2
    address: str | None = None
    slurm: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("cluster.kind", self.kind, ["serial", "local", "scheduler", "slurm"])
        check_number("cluster.workers", self.workers, 1, whole=True)
        if self.kind == "scheduler" and not self.address:
            raise KoopnetError("cluster=scheduler needs cluster.address, such as tcp://node1:8786")
        # dask-jobqueue would wait for ever for jobs that it could not submit.
        if self.kind == "slurm" and not shutil.which("sbatch"):
            raise KoopnetError("cluster=slurm needs SLURM's sbatch, which is not on the PATH")

    def map(self, function: Callable[[T], R], items: Sequence[T], description: str) -> list[R]:
        """The results in order. Dask gives a lost worker's snapshot to another one."""
        if self.kind == "serial" or not items:
            return [function(item) for item in progress(items, description)]
        with self._client() as client:
            from distributed import KilledWorker, as_completed

            # Wrapped, so that Dask does not look inside the items for tasks of its own.
            tasks = [_Task(function, item) for item in items]
            futures = {
                client.submit(_Task.run, task, pure=False): i for i, task in enumerate(tasks)
            }
            results = {}
            for future in progress(
                as_completed(futures, loop=client.loop), description, len(items)
            ):
                try:
                    results[futures[future]], messages = future.result()
                except KilledWorker:
                    raise KoopnetError(
                        f"item {futures[future] + 1} killed several workers in turn. "
                        "Give them more memory."
                    ) from None
                future.release()  # or Dask would compute it again if its worker died later
                for message in messages:
                    warn(message)
            return [results[index] for index in range(len(items))]

    @contextmanager
    def _client(self) -> Iterator[Any]:
        with ExitStack() as stack:
            try:
                from distributed import Client

                target = (
                    self.address if self.kind == "scheduler" else stack.enter_context(self._start())
                )
                client = stack.enter_context(Client(target, set_as_default=False))
            except ImportError:
                raise KoopnetError(
                    f"cluster={self.kind} needs Dask: install koopnet's 'dask' extra"
                ) from None
            except (OSError, ValueError, TypeError) as error:
                raise KoopnetError(
                    f"cluster={self.kind} could not be started or reached: {error}"
                ) from None
            yield client

    def _start(self) -> Any:
        if self.kind == "local":
            from distributed import LocalCluster

            return LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                memory_limit=0,
                dashboard_address=None,
                silence_logs=logging.ERROR,
            )
        from dask_jobqueue.slurm import SLURMCluster

        cluster = SLURMCluster(**self.slurm)
        cluster.scale(jobs=self.workers)
        return cluster


class _Task:
    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    def run(self) -> tuple[Any, list[str]]:
        """The result, and the warnings that the user would otherwise never see."""
        with collected_warnings() as messages:
            result = self.function(self.item)
        return result, messages
