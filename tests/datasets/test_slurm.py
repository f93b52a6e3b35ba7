"""cluster=slurm, with a stand-in for SLURM that runs its jobs on this machine."""

import os
import re
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from koopnet import KoopnetError
from koopnet.data import Cluster, slurm

OPTIONS = {
    "cores": 1,
    "processes": 1,
    "memory": "1GB",
    "nanny": False,
    "scheduler_options": {"host": "127.0.0.1", "dashboard_address": None},
    "worker_extra_args": ["--no-dashboard", "--host", "127.0.0.1"],
}


@pytest.fixture
def commands(tmp_path, monkeypatch):
    def install(**scripts):
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "_POLL", 0.2)
    monkeypatch.setattr(slurm, "_QUEUE_POLL", 0.2)
    return install


@pytest.mark.slow
def test_jobs_that_end_are_replaced(commands):
    commands(
        sbatch='cp "$1" job$$.sh; setsid bash job$$.sh >job$$.log 2>&1 & echo "Submitted job $!"',
        scancel='for id in "$@"; do kill -9 -- "-$id"; done',
    )

    def work(item):  # the walltime strikes during the third item, and only then
        time.sleep(0.3)
        if item == 2 and not Path("struck").exists():
            Path("struck").touch()
            os._exit(1)
        return item**2

    cluster = Cluster("slurm", 1, slurm=OPTIONS, start_timeout=120)
    assert cluster.map(work, range(4), "") == [0, 1, 4, 9]
    assert len(list(Path().glob("job*.sh"))) == 2


@pytest.mark.parametrize(
    ("scripts", "timeout", "message"),
    [
        ({"sbatch": "echo Submitted 7", "squeue": "echo 7"}, 1, "no job has started a worker"),
        ({"sbatch": "echo Submitted 7", "squeue": ""}, 120, "3 jobs ended with no worker"),
        ({"sbatch": "echo invalid partition >&2; exit 1"}, 120, "invalid partition"),
    ],
)
def test_it_gives_up_if_no_job_starts(commands, scripts, timeout, message):
    commands(scancel="", **scripts)
    with pytest.raises(KoopnetError, match=message):
        Cluster("slurm", 1, slurm=OPTIONS, start_timeout=timeout).map(abs, [1], "")


def test_only_the_workers_name_is_rewritten(commands):
    commands(sbatch='cp "$1" job.sh; exit 1', scancel="")
    options = OPTIONS | {"job_script_prologue": ["micromamba activate --name env"]}
    with pytest.raises(KoopnetError, match="sbatch failed"):
        Cluster("slurm", 1, slurm=options).map(abs, [1], "")
    assert re.findall(r"--name (\S+)", Path("job.sh").read_text()) == ["env", "koopnet1"]


def test_one_missed_look_ends_no_job(commands, monkeypatch):
    commands(sbatch="echo Submitted 7", squeue="", scancel='echo "$@" >> cancelled')
    monkeypatch.setattr(slurm, "_POLL", 0)
    monkeypatch.setattr(slurm, "_QUEUE_POLL", 0)
    jobs = slurm.SlurmJobs(SimpleNamespace(job_script=lambda: ""), 1, patience=100)

    def look(*names):
        workers = {name: {"name": name} for name in names}
        jobs.tend(SimpleNamespace(scheduler_info=lambda n_workers: {"workers": workers}))

    for names in ([], ["koopnet1"], [], ["koopnet1"], []):
        look(*names)
    assert (jobs.submitted, Path("cancelled").exists()) == (1, False)
    look()
    assert (jobs.submitted, Path("cancelled").exists()) == (2, True)
