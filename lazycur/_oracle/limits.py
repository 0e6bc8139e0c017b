"""How much memory there is, and refusing what cannot fit before it is allocated."""

from functools import cache

import psutil

from lazycur._cgroups import memory_limit
from lazycur._errors import MemoryLimitError
from lazycur._units import format_bytes

#: Of what the process may use. The rest is left to the user's own arrays and to the page cache.
_DEFAULT_SHARE = 1 / 4


@cache
def process_memory() -> int:
    """Return the bytes that this process may use: the machine's, or its container's."""
    return int(min(psutil.virtual_memory().total, memory_limit()))


def default_memory() -> int:
    """Return the default cap on working memory."""
    return int(process_memory() * _DEFAULT_SHARE)


def require_fit(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse an array that is larger than the memory this process may use."""
    if n_bytes > process_memory():
        raise MemoryLimitError(
            f"{what} would take {format_bytes(n_bytes)}, and this process may use "
            f"{format_bytes(process_memory())}; {remedy}"
        )
