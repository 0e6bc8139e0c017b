"""How much memory there is, and refusing what cannot fit before it is allocated."""

from functools import cache
from pathlib import Path

import psutil

from lazycur._errors import MemoryLimitError
from lazycur._units import format_bytes

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def process_memory() -> int:
    """Return the bytes that this process may use: the machine's, or its container's."""
    limits = [int(psutil.virtual_memory().total)]
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # no such controller, or no limit
            continue
    return min(limits)


def default_memory() -> int:
    """Return the default cap on working memory."""
    return process_memory() // 4


def require_fit(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse an array that is larger than the memory this process may use."""
    if n_bytes > process_memory():
        raise MemoryLimitError(
            f"{what} would take {format_bytes(n_bytes)}, and this process may use "
            f"{format_bytes(process_memory())}; {remedy}"
        )
