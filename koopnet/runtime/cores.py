"""Independent tasks side by side, each on one of torch's threads.

A crystal's arrays are too small for several threads to share one product, but it has many k-points,
tiles and orbitals. torch and NumPy release Python's lock while they compute.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from koopnet.runtime.progress import progress

T = TypeVar("T")
R = TypeVar("R")

_MOST = 8  # beyond that, the tasks wait for Python's lock, and only take more memory


def cores() -> int:
    """How many tasks run at once. Within such a task, it is 1."""
    return min(torch.get_num_threads(), _MOST)


def in_parallel(
    function: Callable[[T], R], items: Iterable[T], description: str | None = None
) -> list[R]:
    """The results in the order of the ``items``. With a ``description``, it shows its progress."""
    items = list(items)

    def collected(results: Iterable[R]) -> list[R]:
        return list(progress(results, description, len(items)) if description else results)

    if (workers := min(cores(), len(items))) < 2:
        return collected(map(function, items))
    threads, libraries = torch.get_num_threads(), _libraries()
    # OpenMP's limit holds for one thread, and that of the BLAS for the whole process.
    openmp = partial(libraries.select(user_api="openmp").limit, limits=1)
    torch.set_num_threads(1)
    try:
        with (
            libraries.select(user_api="blas").limit(limits=1),
            ThreadPoolExecutor(workers, initializer=openmp) as pool,
        ):
            results = pool.map(function, items)
            try:
                return collected(results)
            finally:
                pool.shutdown(cancel_futures=True)
    finally:
        torch.set_num_threads(threads)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
