"""What the drivers ask of a method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Factorisation, Goal, Selection
from lazycur._oracle.reader import Reader
from lazycur.cores import CoreMethod


class SamplingWillNotPay(Exception):
    """A method gives up in favour of a pass. The message says why, in a sentence."""


@dataclass(frozen=True)
class Method:
    """The base of the methods, for type annotations. It is not for subclassing elsewhere."""

    name: ClassVar[str]
    _gives: ClassVar[tuple[str, ...]] = ("cur",)
    #: Whether it finds the rank for a ``tol`` itself; otherwise the driver tries growing ranks.
    _takes_tol: ClassVar[bool] = False
    #: The core that ``"auto"`` means, where `_select` returns none.
    _own_core: ClassVar[CoreMethod | None] = None
    #: Whether it returns its own core, with an estimate of the error that is in its `_cost`.
    _self_contained: ClassVar[bool] = False

    def _resolve(self, reader: Reader, goal: Goal) -> "Method":
        """Refuse what this method cannot do, and return the method that is to run."""
        if goal.lazy:
            raise ValueError(
                f"lazy=True is for method='auto' or 'pass', not {self.name!r}; drop one"
            )
        return self

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        """Return the cost, from metadata."""
        raise NotImplementedError

    def _explain(self, reader: Reader, goal: Goal) -> str:
        """Say in a sentence what will be read."""
        return (self.__doc__ or self.name).splitlines()[0]

    def _counts(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        """Return the most rows and columns that will be chosen."""
        return goal.rows, goal.columns

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        """Choose rows and columns."""
        raise NotImplementedError

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        """Compute an SVD."""
        raise NotImplementedError
