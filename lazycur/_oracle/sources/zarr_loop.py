"""The one private interface of zarr that lazycur uses.

A store's methods are coroutines, and a remote store's connections belong to zarr's event loop.
zarr has no public way to run a coroutine there, and so none to read or list plain keys.
"""

from collections.abc import Coroutine
from typing import Any, TypeVar

from zarr.core.sync import sync

R = TypeVar("R")


def wait(coroutine: Coroutine[Any, Any, R]) -> R:
    """Run a coroutine on zarr's event loop, and return its result."""
    return sync(coroutine)
