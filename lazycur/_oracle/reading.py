"""How a source's numbers were read, which a result remembers so as to read new data alike."""

from typing import Any, NamedTuple

import numpy as np

from lazycur._errors import warn_caller
from lazycur._types import Block

#: Spellings that measured data often mix, by the one that stands for them.
_UNIT_NAMES = {
    "K": ("k", "kelvin", "degk", "degreek", "degreesk", "degreeskelvin"),
    "degC": ("celsius", "degc", "degreec", "degreesc", "degreecelsius", "degreescelsius", "°c"),
}


class Reading(NamedTuple):
    """The options of `as_oracle` that change the matrix, and the units that the source declared."""

    variable: str | None = None
    row_dims: tuple[int | str, ...] | None = None
    sentinel: Any = None  #: a number
    decode: bool = True
    units: str = ""

    def marked(self, block: Block) -> Block:
        """Return rows that were given as numbers, with NaN for the sentinel."""
        if self.sentinel is None or block.dtype.kind not in "biufc":
            return block
        if not isinstance(block, np.ndarray) and self.sentinel == 0:
            block = block.toarray()
        values = block if isinstance(block, np.ndarray) else block.data
        missing = values == self.sentinel
        if isinstance(self.sentinel, float):  # they may have been in single precision before
            with np.errstate(over="ignore"):
                missing |= values == np.float32(self.sentinel)
        if not missing.any():
            return block
        block = block.astype(np.result_type(block.dtype, np.float32))
        (block if isinstance(block, np.ndarray) else block.data)[missing] = np.nan
        return block

    def check_variable(self, found: object) -> None:
        """Warn if the only variable of new data is not the one that was named."""
        if self.variable and found:
            warn_caller(
                f"these data lack the fitted variable {self.variable!r}, so their only one, "
                f"{found!r}, was taken; if that is meant, select it",
                UserWarning,
            )

    def check_units(self, units: object) -> None:
        """Warn if new data declare other units."""
        if self.units and units and unit_name(self.units) != unit_name(str(units)):
            warn_caller(
                f"these data are in {units!r}, and the fitted ones were in {self.units!r}; "
                "convert them first, unless these are two names of one unit",
                UserWarning,
            )


def unit_name(units: str) -> str:
    """Return the usual spelling of a unit, where one is known."""
    plain = "".join(units.split()).replace("_", "").lower()
    return next((name for name, others in _UNIT_NAMES.items() if plain in others), units.strip())
