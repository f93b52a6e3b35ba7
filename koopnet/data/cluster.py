"""Running one function over many snapshots: in this process, or on Dask workers."""

import logging
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from koopnet.data.slurm import SlurmJobs
from koopnet.runtime.errors import (
    KoopnetError,
    check_choice,
    check_number,
    collected_warnings,
    warn,
)
from koopnet.runtime.progress import progress

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Cluster:
    """The workers that process snapshots. They must see the same files as this process.

    Attributes:
        kind: ``serial``, ``local``, ``scheduler`` or ``slurm``.
        workers: How many local processes, or SLURM jobs, to start.
        address: That of a running Dask scheduler.
        slurm: Arguments of ``dask_jobqueue.SLURMCluster``.
        start_timeout: The seconds to wait while no SLURM job has started a worker.
    """

    kind: str = "serial"
    workers: int = 2
    address: str | None = None
    slurm: Mapping[str, Any] = field(default_factory=dict)
    start_timeout: float = 3600

    def __post_init__(self) -> None:
        check_choice("cluster.kind", self.kind, ["serial", "local", "scheduler", "slurm"])
        check_number("cluster.workers", self.workers, 1, whole=True)
        check_number("cluster.start_timeout", self.start_timeout, 1)
        if self.kind == "scheduler" and not self.address:
            raise KoopnetError("cluster=scheduler needs cluster.address, such as tcp://node1:8786")
        if self.kind == "slurm" and not shutil.which("sbatch"):
            raise KoopnetError("cluster=slurm needs SLURM's sbatch, which is not on the PATH")

    @property
    def here(self) -> int:
        """How many tasks run at once on this machine."""
        return {"serial": 1, "local": self.workers}.get(self.kind, 0)

    def map(self, function: Callable[[T], R], items: Sequence[T], description: str) -> list[R]:
        """The results in order. Dask gives a lost worker's snapshot to another one."""
        if self.kind == "serial" or not items:
            return [function(item) for item in progress(items, description)]
        with self._client() as (client, jobs):
            from distributed import KilledWorker

            # Wrapped, so that Dask does not look inside the items for tasks of its own.
            tasks = [_Task(function, item) for item in items]
            futures = {
                client.submit(_Task.run, task, pure=False): i for i, task in enumerate(tasks)
            }
            results = {}
            for future in progress(_as_completed(futures, client, jobs), description, len(items)):
                try:
                    results[futures[future]], messages = future.result()
                except KilledWorker:
                    raise KoopnetError(
                        f"item {futures[future] + 1} killed several workers in turn. "
                        "Give them more memory, or their jobs more time."
                    ) from None
                future.release()  # or Dask would compute it again if its worker died later
                for message in messages:
                    warn(message)
            return [results[index] for index in range(len(items))]

    @contextmanager
    def _client(self) -> Iterator[tuple[Any, SlurmJobs | None]]:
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
            jobs = None
            if self.kind == "slurm":
                jobs = SlurmJobs(target, self.workers, self.start_timeout)
                stack.callback(jobs.close)
            yield client, jobs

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

        return SLURMCluster(**self.slurm)


def _as_completed(futures: Iterable[Any], client: Any, jobs: SlurmJobs | None) -> Iterator[Any]:
    from distributed import as_completed

    pending = as_completed(futures, loop=client.loop)
    while not pending.is_empty():
        if jobs:
            jobs.tend(client)
        if jobs is None or pending.has_ready():
            yield next(pending)
        else:
            time.sleep(0.1)


class _Task:
    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    def run(self) -> tuple[Any, list[str]]:
        """The result, and the warnings that the user would otherwise never see."""
        with collected_warnings() as messages:
            result = self.function(self.item)
        return result, messages
