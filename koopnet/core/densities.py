"""Orbital densities: loaded on demand, checked, and sent to a device in batches."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from koopnet.runtime.cores import cores
from koopnet.runtime.devices import batch_size
from koopnet.runtime.errors import KoopnetError, blame
from koopnet.runtime.limits import check_grid

T = TypeVar("T")

Grids = Sequence[Tensor] | Tensor

_CPU_BATCH_BYTES = 62 * 10**6  # in float32, that is the most for which malloc reuses its memory


class LazySequence(Sequence[T]):
    """A sequence whose items are loaded when asked for, and not kept."""

    def __init__(self, load: Callable[[int], T], length: int) -> None:
        self._load, self._indices = load, range(length)

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> "LazySequence[T]": ...
    def __getitem__(self, index: int | slice) -> "T | LazySequence[T]":
        if isinstance(index, slice):
            chosen = self._indices[index]
            return LazySequence(lambda i: self._load(chosen[i]), len(chosen))
        return self._load(self._indices[index])


class Densities(Sequence[Tensor]):
    """Grids (n1, n2, n3) in Å⁻³, each of which must integrate to 1 over ``volume`` Å³.

    Args:
        grids: All of a snapshot's.
        volume: The cell's.
        name: What an error message calls the grid with an index.
        indices: Those of the grids that this sequence holds. By default it holds all.
    """

    def __init__(
        self,
        grids: Grids,
        volume: float,
        name: Callable[[int], object],
        indices: Sequence[int] | None = None,
    ) -> None:
        self._grids, self._volume, self._name = grids, volume, name
        self._indices = range(len(grids)) if indices is None else indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> Tensor: ...
    @overload
    def __getitem__(self, index: slice) -> "Densities": ...
    def __getitem__(self, index: int | slice) -> "Tensor | Densities":
        if isinstance(index, slice):
            return self.only(range(len(self))[index])
        density = self._load(index)
        self._check(index, float(density.detach().mean()))
        return density

    @property
    def requires_grad(self) -> bool:
        """Whether any grid does that is in memory."""
        grids = [self._grids] if isinstance(self._grids, Tensor) else self._grids
        return isinstance(grids, list | tuple) and any(map(needs_gradient, grids))

    def only(self, chosen: Sequence[int]) -> "Densities":
        return Densities(self._grids, self._volume, self._name, [self._indices[i] for i in chosen])

    def batches(self, like: Tensor, size: int) -> Iterator[Tensor]:
        """The densities in :func:`batches`.

        All are checked at the end, so that nothing waits for the device.
        """
        grids: Grids = LazySequence(self._load, len(self))
        if isinstance(self._grids, Tensor) and list(self._indices) == [*range(len(self._grids))]:
            grids = self._grids
        elif not isinstance(self._grids, LazySequence):
            grids = list(grids)
        means = []
        for batch in _stacked(grids, like, size):
            means.append(batch.detach().mean((1, 2, 3)))
            yield batch
        for index, mean in enumerate(torch.cat(means).tolist()):
            self._check(index, mean)

    def _load(self, index: int) -> Tensor:
        with blame(self._name(self._indices[index])):
            return as_grid(self._grids[self._indices[index]])

    def _check(self, index: int, mean: float) -> None:
        with blame(self._name(self._indices[index])):
            if abs((charge := finite(mean) * self._volume) - 1) > 0.02:
                raise KoopnetError(f"the orbital's density integrates to {charge:.4g}, not 1")


def batches(grids: Grids, like: Tensor, batch_bytes: float | None = None) -> Iterator[Tensor]:
    """The grids as (b, n1, n2, n3), with the device, the dtype and the memory layout of ``like``.

    By default, a batch is as large as suits that device. Files are read while it computes.
    """
    size = batch_size(like.nbytes, like.device, _CPU_BATCH_BYTES, batch_bytes)
    size -= size % 2 if size > 1 else 0  # two real grids share one complex transform
    if isinstance(grids, Densities):
        return grids.batches(like, size)
    return _stacked(grids, like, size)


def is_transposed(grid: Tensor) -> bool:
    """Whether x varies fastest in memory, as in the files of Fortran codes."""
    return not grid.is_contiguous() and grid.permute(2, 1, 0).is_contiguous()


def needs_gradient(values: object) -> bool:
    return isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()


def finite(mean: float) -> float:
    if not math.isfinite(mean):
        raise KoopnetError("holds values that are not finite")
    return mean


def as_grid(values: Any) -> Tensor:
    grid = torch.as_tensor(values)
    check_grid(grid.shape)
    return grid if grid.is_floating_point() else grid.double()


def _stacked(grids: Grids, like: Tensor, size: int) -> Iterator[Tensor]:
    # Renaming the axes is free, where transposing the data is not.
    order = (0, 3, 2, 1) if is_transposed(like) else (0, 1, 2, 3)

    def sent(part: Tensor) -> Tensor:
        if part.shape[1:] != like.shape:
            own, total = tuple(part.shape[1:]), tuple(like.shape)
            raise KoopnetError(f"an orbital's grid is {own}, and the total density's {total}")
        part = part.permute(order)
        if like.is_cuda:  # which converts faster than the host
            part = part.to(like.device, non_blocking=True)
        return part.to(like)

    if isinstance(grids, Tensor):
        yield from (sent(part).contiguous().permute(order) for part in grids.split(size))
        return
    loaded = _read_ahead(grids, size, like) if isinstance(grids, LazySequence) else iter(grids)
    for _ in range(0, len(grids), size):
        yield _joined([sent(grid[None]) for grid in itertools.islice(loaded, size)]).permute(order)


def _joined(parts: list[Tensor]) -> Tensor:
    first = parts[0]
    if not first.is_cpu or len(parts) == 1 or any(map(needs_gradient, parts)):
        return (torch.cat(parts) if len(parts) > 1 else first).contiguous()
    # NumPy asks for huge pages. With small ones, their faults would cost more than the copy.
    memory = torch.from_numpy(np.empty(len(parts) * first.nbytes, dtype=np.uint8))
    return torch.cat(parts, out=memory.view(first.dtype).view(-1, *first.shape[1:]))


def _read_ahead(grids: Sequence[Tensor], count: int, like: Tensor) -> Iterator[Tensor]:
    """The grids in order, while threads load the next ``count``."""
    pins = like.is_cuda and torch.accelerator.is_available()

    def load(index: int) -> Tensor:
        grid = grids[index]
        return grid.pin_memory() if pins and grid.is_cpu else grid

    yield load(0)  # alone, since it may fill a cache that the others share
    with ThreadPoolExecutor(cores()) as pool:
        futures = (pool.submit(load, index) for index in range(1, len(grids)))
        pending = deque(itertools.islice(futures, count))
        while pending:
            pending.extend(itertools.islice(futures, 1))
            yield pending.popleft().result()
