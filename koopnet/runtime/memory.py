"""How much memory this process can have."""

from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by the version's controller


def usable_bytes() -> int:
    """The memory that this process may use in all.

    A container, a batch job or ``ulimit`` may limit it.
    """
    own = (process := psutil.Process()).memory_info()
    limits = [psutil.virtual_memory().available + own.rss]
    if psutil.LINUX:
        limits += _group_limits()
        for kind, taken in ((psutil.RLIMIT_AS, own.vms), (psutil.RLIMIT_DATA, own.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - taken + own.rss)
    return int(min(limits))


def _group_limits() -> list[int]:
    """The limits of the process's control group, and of all above that."""
    files = []
    for line in Path("/proc/self/cgroup").read_text("utf-8").splitlines():
        _, controller, path = line.split(":", 2)
        if name := _LIMITS.get(controller):
            own = Path(path.lstrip("/"))
            files += [_GROUPS / controller / group / name for group in (own, *own.parents)]
    texts = (file.read_text("utf-8").strip() for file in files if file.exists())
    return [int(text) for text in texts if text.isdigit()]
