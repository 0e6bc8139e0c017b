"""The limits that a container or a batch system sets through Linux's control groups.

A limit on any group above the process's own binds it too. dask looks at one group only, and the
count of cores is needed at import, where importing dask would add a sixth to the time.
"""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MOUNT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:  # not Linux, or no such controller
        return []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's group and of those above it, in versions 1 and 2."""
    for line in _words(_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            yield from (_MOUNT / controllers / part for part in (group, *group.parents))


def memory_limit() -> float:
    """Return the bytes that the process may use; infinity where there is no limit."""
    names = ("memory.max", "memory.limit_in_bytes")
    words = (word for group in _groups("memory") for n in names for word in _words(group / n))
    return min((int(word) for word in words if word.isdecimal()), default=math.inf)


def cpu_limit() -> float:
    """Return the cores' worth of time that the process may use; infinity without a quota."""
    limits = [math.inf]
    for group in _groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [word for name in names for word in _words(group / name)]:
            case [quota, period] if quota.isdecimal():
                limits.append(int(quota) / int(period))
    return min(limits)
