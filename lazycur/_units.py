"""Sizes and shares as people type and read them."""

import math
import numbers
import re

_QUANTITY = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z%]*)")
_SIZE_UNITS = ("B", "KB", "MB", "GB", "TB", "PB")
#: Figures are shown to so many significant digits.
_DIGITS = 3
#: The share of 1, or of 1000, from which a figure is shown as that.
_ROUNDS_UP = 1 - 0.5 * 10**-_DIGITS
#: Keeps a figure that is round already, but for floating point, from being rounded up.
_SLACK = 1e-9


def _quantity(value: object) -> tuple[float, str] | None:
    """Split into a positive number and a lower-case unit."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number, unit = float(value), ""
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip().lower())):
        number, unit = float(match[1]), match[2]
    else:
        return None
    return (number, unit) if 0 < number < math.inf else None


def _bytes_in(unit: str) -> int | None:
    """Return the size of a unit as dask reads it, or None if it is no unit of size."""
    if unit in ("", "byte", "bytes"):
        return 1
    import dask.utils

    try:
        return int(dask.utils.parse_bytes(f"1{unit}"))
    except ValueError:
        return None


def parse_bytes(value: float | str, name: str) -> int:
    """Return the bytes meant by a number, or by text such as ``"1.5GiB"``."""
    match _quantity(value):
        case (number, unit) if size := _bytes_in(unit):
            return int(number * size)
    raise ValueError(
        f"{name}={value!r} is not a size; give a positive number of bytes, "
        "or text such as '512MB' or '1.5GiB'"
    )


def parse_passes(value: float | str, pass_bytes: int) -> float:
    """Return the passes meant by a budget: a number, a percentage or a size."""
    match _quantity(value):
        case (number, "" | "pass" | "passes"):
            return number
        case (number, "%"):
            return number / 100
        case (number, unit) if size := _bytes_in(unit):
            return number * size / pass_bytes
    raise ValueError(
        f"budget={value!r} is not an amount to read; give a positive number of passes "
        "(0.05, 2), or text such as '5%' or '20GB'"
    )


def round_up(value: float) -> float:
    """Round up to three digits, so that a limit quoted to the user really suffices."""
    if value <= 0:
        return 0.0
    step = 10.0 ** (math.floor(math.log10(value)) - _DIGITS + 1)
    return float(f"{math.ceil(value / step - _SLACK) * step:.{_DIGITS}g}")


def format_bytes(count: float) -> str:
    """Write a size in decimal units, to three digits."""
    for unit in _SIZE_UNITS:
        if count < 1000 * _ROUNDS_UP or unit == _SIZE_UNITS[-1]:
            break
        count /= 1000
    return f"{count:.{_DIGITS}g} {unit}"


def format_passes(fraction: float) -> str:
    """Write a cost as a percentage, or in passes once it reaches one."""
    if fraction < _ROUNDS_UP:
        return f"{100 * fraction:.{_DIGITS}g}%"
    passes = f"{fraction:.{_DIGITS}g}"
    return "1 pass" if passes == "1" else f"{passes} passes"
