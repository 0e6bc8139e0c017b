"""The default, which stands for whichever method `lazycur._routing` chooses."""

from dataclasses import dataclass
from typing import ClassVar

from lazycur.methods._base import Method


@dataclass(frozen=True)
class Auto(Method):
    """Chooses among the other methods, from the source's chunks, cost and flags.

    ``plan(...).reason`` says beforehand which one starts and why, and ``result.reason`` also says
    if another took over. After a sample that gave way to a pass, ``diagnostics`` has
    ``sampled_first``: the share of the matrix read by then.
    """

    name: ClassVar[str] = "auto"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
