"""Checks of the options that methods and cores hold."""

import numbers
from typing import Any


def check_count(name: str, value: Any, least: int = 1, optional: bool = False) -> None:
    """Refuse anything but an integer of at least ``least``, or None where that is allowed."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_above(name: str, value: Any, bound: float) -> None:
    """Refuse anything but a finite number above ``bound``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not bound < float(value) < float("inf"):
        raise ValueError(f"{name} must be above {bound}, not {value}")


def check_tol(tol: Any) -> None:
    """Refuse anything but a relative error between 0 and 1."""
    check_above("tol", tol, 0)
    if tol >= 1:
        raise ValueError(
            "tol is a relative error, which the zero matrix has at 1; it must be below 1, "
            f"not {tol}"
        )


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Refuse anything but one of ``choices``."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
