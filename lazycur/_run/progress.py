"""Telling the user how a run is going."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lazycur._oracle.reads import Reads

_SECONDS_BEFORE_A_BAR = 2.0


@dataclass(frozen=True)
class Progress:
    """What a ``progress`` callback is given, after each read and each estimate of the error.

    Attributes
    ----------
    reads : Reads
        Read so far.
    expected : float
        The passes that the whole run expects to read. The data can raise it.
    error : float or None
        The latest estimate of the relative error.
    note : str or None
        Why the run has changed course, if it has.
    pass_number : int or None
        The pass that is under way, counted from 1. It is None while the run samples.
    """

    reads: Reads
    expected: float
    error: float | None
    note: str | None = None
    pass_number: int | None = None


ProgressOption = bool | Callable[[Progress], object] | None


def _stage(progress: Progress) -> str:
    stage = "reading" if progress.pass_number is None else f"pass {progress.pass_number}"
    return f"{stage} ({progress.note})" if progress.note else stage


class Display:
    """Passes progress to a callback, or to a bar once the work has proved long."""

    def __init__(self, option: ProgressOption) -> None:
        if not (option is None or isinstance(option, bool) or callable(option)):
            raise TypeError(f"progress must be None, True, False or a function, not {option!r}")
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._callback = option if callable(option) else None
        self._wants_bar = option is True or (option is None and watched)
        self._bar_from = time.monotonic() + (0 if option is True else _SECONDS_BEFORE_A_BAR)
        self._bar: Any = None

    def show(self, progress: Progress) -> None:
        """Show the latest state."""
        if self._callback:
            self._callback(progress)
        elif self._wants_bar and time.monotonic() >= self._bar_from:
            done = progress.reads.bytes
            if self._bar is None:
                from tqdm.auto import tqdm

                self._bar = tqdm(
                    desc=_stage(progress), initial=done, unit="B", unit_scale=True, leave=False
                )
            self._bar.total = max(done, round(progress.expected * progress.reads.pass_bytes))
            self._bar.set_description(_stage(progress), refresh=False)
            if progress.error is not None:
                self._bar.set_postfix_str(f"error {progress.error:.3g}", refresh=False)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
