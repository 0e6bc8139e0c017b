"""The library's exceptions and warnings."""

import importlib
import inspect
import warnings
from pathlib import Path
from types import ModuleType


class AccuracyWarning(UserWarning):
    """A result missed its target, or its error estimate rests on too little."""


class BudgetError(ValueError):
    """The ``budget`` is too small for what was asked. Raised before the read is made."""


class MemoryLimitError(MemoryError, ValueError):
    """A request cannot fit in memory. Raised before anything is allocated."""


class ReadError(OSError):
    """The source failed to deliver its values. The message names the chunk or the entries."""


class EvaluationError(ValueError):
    """A user's function or kernel raised, or returned something other than it was asked for."""


class FormatError(ValueError):
    """A path holds no complete result that this version can load."""


def warn_caller(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the first frame outside this package."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which is not installed; install lazycur's '{extra}' extra"
        ) from error
