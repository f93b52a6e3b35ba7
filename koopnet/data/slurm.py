"""SLURM jobs that serve as Dask workers, and are replaced when they end."""

import getpass
import re
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from typing import Any

from koopnet.runtime.errors import KoopnetError

_POLL = 2.0  # seconds between looks at the workers
_QUEUE_POLL = 20.0  # and between questions to SLURM, whose controller is shared
_MISSES = 30  # looks without its worker, after which a job is ended though SLURM still has it
_ATTEMPTS = 3  # rounds of jobs that may end without starting a worker

_PLACEHOLDER = "--name dummy-name"  # dask-jobqueue's, in the worker's command alone


@dataclass
class _Job:
    id: str
    has_worked: bool = False
    misses: int = 0  # of its worker, in a row
    absences: int = 0  # from SLURM's queue, in a row


class SlurmJobs:
    """Keeps ``count`` jobs queued or running. dask-jobqueue writes their script and no more.

    Args:
        cluster: A ``SLURMCluster`` that has not been scaled.
        count: How many jobs.
        patience: The seconds without any worker after which it gives up.
    """

    def __init__(self, cluster: Any, count: int, patience: float) -> None:
        self.cluster, self.count, self.patience = cluster, count, patience
        self.jobs: dict[str, _Job] = {}
        self.submitted = self.stillborn = 0
        self.last_worker = time.monotonic()
        self.last_look = self.last_question = -_QUEUE_POLL

    def tend(self, client: Any) -> None:
        now = time.monotonic()
        if now - self.last_look < _POLL:
            return
        self.last_look = now
        names = [
            worker["name"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()
        ]
        working = {str(name).partition("-")[0] for name in names}
        if working:
            self.last_worker, self.stillborn = now, 0
        queued = self._queued(now) if self.jobs.keys() - working else None
        for name, job in list(self.jobs.items()):
            if name in working:
                job.has_worked, job.misses, job.absences = True, 0, 0
                continue
            # A worker may be restarting, and squeue may lag, so no single look ends a job.
            job.misses += job.has_worked
            if queued is not None:
                job.absences = 0 if job.id in queued else job.absences + 1
            if job.absences > 1 or job.misses >= _MISSES:
                self.stillborn += not job.has_worked
                _cancel([self.jobs.pop(name).id])

        if self.stillborn >= _ATTEMPTS * self.count:
            raise KoopnetError(
                f"cluster=slurm: {self.stillborn} jobs ended with no worker. See their "
                "slurm-*.out files. Can the nodes run this Python, and reach this machine?"
            )
        if now - self.last_worker > self.patience:
            raise KoopnetError(
                f"cluster=slurm: no job has started a worker for {self.patience:g} s. "
                "Check squeue, or raise cluster.start_timeout."
            )
        while len(self.jobs) < self.count:
            self._submit()

    def close(self) -> None:
        _cancel([job.id for job in self.jobs.values()])

    def _submit(self) -> None:
        self.submitted += 1
        name = f"koopnet{self.submitted}"
        script = self.cluster.job_script().replace(_PLACEHOLDER, f"--name {name}")
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            done = subprocess.run(["sbatch", file.name], capture_output=True, text=True)
        if done.returncode or not (number := re.search(r"\d+", done.stdout)):
            raise KoopnetError(f"cluster=slurm: sbatch failed: {done.stderr.strip()[:300]}")
        self.jobs[name] = _Job(number[0])

    def _queued(self, now: float) -> set[str] | None:
        """The jobs that SLURM still has, if it is time to ask and it answers."""
        if now - self.last_question < _QUEUE_POLL or not shutil.which("squeue"):
            return None
        self.last_question = now
        command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
        done = subprocess.run(command, capture_output=True, text=True)
        return None if done.returncode else set(done.stdout.split())


def _cancel(ids: list[str]) -> None:
    if ids and shutil.which("scancel"):
        subprocess.run(["scancel", *ids], capture_output=True)
