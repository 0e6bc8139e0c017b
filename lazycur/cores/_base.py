"""What the driver asks of a core."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lazycur._goal import Cost, Selection
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core
from lazycur._results.report import ErrorEstimate


class Fitted(NamedTuple):
    """A core, and its error if that came for free."""

    core: Core
    error: ErrorEstimate | None = None


@dataclass(frozen=True)
class CoreMethod:
    """The base of the cores, for type annotations. It is not for subclassing elsewhere."""

    name: ClassVar[str]

    def _check(self, reader: Reader) -> None:
        """Refuse options that do not fit the matrix."""

    def _cost(self, reader: Reader, n_rows: int, n_columns: int, rank: int) -> Cost:
        """Return the cost, from metadata."""
        raise NotImplementedError

    def _fit(
        self, reader: Reader, selection: Selection, rank: int, rng: np.random.Generator
    ) -> Fitted:
        """Fit a core of at most ``rank``. There is at least one row and one column."""
        raise NotImplementedError
