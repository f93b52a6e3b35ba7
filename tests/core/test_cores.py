import threading

import pytest
import torch
from threadpoolctl import threadpool_info

from koopnet import KoopnetError
from koopnet.runtime.cores import cores, in_parallel


def test_tasks_run_at_once_on_one_thread_each(two_cores):
    together = threading.Barrier(2, timeout=20)

    def task(item):
        together.wait()
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return item, cores(), blas

    assert in_parallel(task, range(6)) == [(item, 1, {1}) for item in range(6)]
    assert torch.get_num_threads() == 2


def test_an_error_ends_the_tasks_and_gives_the_threads_back(two_cores):
    started = []

    def task(item):
        started.append(item)
        if not item:
            raise KoopnetError("a metal")
        threading.Event().wait(0.02)

    with pytest.raises(KoopnetError, match="a metal"):
        in_parallel(task, range(500))
    assert len(started) < 500
    assert torch.get_num_threads() == 2
