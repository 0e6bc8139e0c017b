"""Sizes and shares as people type and read them."""

import math
import numbers
import re

_QUANTITY = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z%]*)")
_PREFIXES = "kmgtp"
_BYTES_IN = {"b": 1, "byte": 1, "bytes": 1}
for _power, _prefix in enumerate(_PREFIXES, start=1):
    _BYTES_IN |= dict.fromkeys((_prefix, f"{_prefix}b"), 1000**_power)
    _BYTES_IN |= dict.fromkeys((f"{_prefix}i", f"{_prefix}ib"), 1024**_power)


def _quantity(value: object) -> tuple[float, str] | None:
    """Split into a positive number and a lower-case unit."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number, unit = float(value), ""
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip().lower())):
        number, unit = float(match[1]), match[2]
    else:
        return None
    return (number, unit) if 0 < number < math.inf else None


def parse_bytes(value: float | str, name: str) -> int:
    """Return the bytes meant by a number, or by text such as ``"1.5GiB"``."""
    match _quantity(value):
        case (number, unit) if unit in _BYTES_IN or not unit:
            return int(number * _BYTES_IN.get(unit, 1))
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
        case (number, unit) if unit in _BYTES_IN:
            return number * _BYTES_IN[unit] / pass_bytes
    raise ValueError(
        f"budget={value!r} is not an amount to read; give a positive number of passes "
        "(0.05, 2), or text such as '5%' or '20GB'"
    )


def round_up(value: float) -> float:
    """Round up to three digits, so that a limit quoted to the user really suffices."""
    if value <= 0:
        return 0.0
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / step - 1e-9) * step:.3g}")


def format_bytes(count: float) -> str:
    """Write a size in decimal units, to three digits."""
    for unit in ("B", *(f"{prefix.upper()}B" for prefix in _PREFIXES)):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def format_passes(fraction: float) -> str:
    """Write a cost as a percentage, or in passes once it reaches one."""
    if fraction < 0.9995:
        return f"{100 * fraction:.3g}%"
    passes = f"{fraction:.3g}"
    return "1 pass" if passes == "1" else f"{passes} passes"
