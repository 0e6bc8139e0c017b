"""The method behind ``pca``, and behind ``svd`` with ``passes`` or ``lazy``."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Goal
from lazycur._oracle.reader import Reader
from lazycur.methods._base import Method
from lazycur.methods._passes.gram import gram_bytes, is_short
from lazycur.methods._passes.krylov import BASIS_COPIES
from lazycur.methods._passes.outcome import Decomposition
from lazycur.methods._passes.row_sample import RowSample, first_share
from lazycur.methods._passes.svd import Passes, Route
from lazycur.methods._passes.treatment import Treatment
from lazycur.methods._passes.width import Width

#: The cap where none is given. Even values in a floor of noise settle in about half as many.
_MOST_PASSES = 30
#: A strip is held as its chunks, assembled, and treated, and the next is on its way.
_STRIP_COPIES = 6
#: Strips along the dearer axis are read only up to this size, as each is one job on one core.
_MOST_STRIP_BYTES = 256 << 20


def _strip_bytes(upright: Reader) -> int:
    entries = upright.grid.rows.largest * upright.shape[1]
    return math.ceil(entries * upright.dtype.itemsize * min(1, 3 * upright.density))


def _upright(reader: Reader, by_variable: bool) -> Reader:
    return (reader.T if by_variable else reader).with_gaps()


@dataclass(frozen=True)
class Principal(Method):
    """A Gram matrix or a sweep, then Krylov passes; or, if lazy, a sample of strips."""

    treatment: Treatment = field(default_factory=Treatment)
    passes: int | None = None
    #: Whether one pass may leave the scores unread, and ``tol`` stands for a share of the variance.
    for_pca: bool = False
    name: ClassVar[str] = "krylov"
    _gives: ClassVar[tuple[str, ...]] = ("svd",)
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    @property
    def most_passes(self) -> int:
        """The cap on the passes."""
        return self.passes or _MOST_PASSES

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        return self

    def _route(self, reader: Reader, goal: Goal) -> Route:
        """Take the Gram matrix of the short side if its strips fit; else stream the smaller."""
        wide, width = reader.shape[0] < reader.shape[1], Width(goal.rank, goal.tol)
        sizes = [_strip_bytes(_upright(reader, by_variable)) for by_variable in (False, True)]
        room = min(reader.memory / _STRIP_COPIES, max(_MOST_STRIP_BYTES, min(sizes)))
        twice = self.passes != 1 and reader.remaining >= 2 * reader.grid.size
        for by_variable in (wide, not wide):
            once_will_do = goal.lazy or (self.for_pca and not by_variable)
            fits = sizes[by_variable] <= room and is_short(_upright(reader, by_variable), width)
            if fits and (twice or once_will_do):
                return Route(by_variable, gram=True)
        return Route(sizes[True] < sizes[False], gram=False)

    def route_name(self, reader: Reader, goal: Goal) -> str:
        """Name what will start."""
        if self._sampled_side(reader, goal) is not None:
            return "row_sample"
        return "gram" if self._route(reader, goal).gram else "krylov"

    @staticmethod
    def _sampled_side(reader: Reader, goal: Goal) -> bool | None:
        """Tell whether a lazy run samples variables or samples, or None if neither would pay."""
        if not goal.lazy or goal.within == 1:
            return None
        wide = reader.shape[0] < reader.shape[1]
        for by_variable in (wide, not wide):
            if first_share(_upright(reader, by_variable), goal) < math.inf:
                return by_variable
        return None

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        size, route = reader.grid.size, self._route(reader, goal)
        most = self.most_passes * size
        if (side := self._sampled_side(reader, goal)) is not None:
            least = first_share(_upright(reader, side), goal) * size
            return Cost(least, least, most=most + size / 2)
        return Cost(
            size, min(most, self._usual(route, goal) * size), self._memory(reader, goal), most
        )

    @staticmethod
    def _usual(route: Route, goal: Goal) -> int:
        return 1 if goal.lazy else 2 if route.gram else 3

    def _memory(self, reader: Reader, goal: Goal) -> int:
        route = self._route(reader, goal)
        upright = _upright(reader, route.by_variable)
        blocks = 2 * Width(goal.rank, goal.tol).first
        basis = BASIS_COPIES * min(blocks, upright.shape[1]) * upright.shape[1]
        held = gram_bytes(upright) if route.gram else basis * upright.dtype.itemsize
        return max(held, 3 * _strip_bytes(upright))

    def _explain(self, reader: Reader, goal: Goal) -> str:
        if (side := self._sampled_side(reader, goal)) is not None:
            return (
                f"Reads strips of {'columns' if side else 'rows'} until others show that within= "
                "is met, and leaves the long factor unread."
            )
        route = self._route(reader, goal)
        if route.gram:
            side_length = reader.shape[not route.by_variable]
            return (
                f"One pass makes the Gram matrix of side {side_length:,}, which gives the values "
                "and one factor; the other takes a second."
            )
        return "One pass finds the leading subspace, and more refine it until the values settle."

    def decompose(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Decomposition:
        """Return the SVD of the treated matrix, with what the treatment found."""
        if (side := self._sampled_side(reader, goal)) is not None:
            found = RowSample(_upright(reader, side), goal, self.treatment, side, rng).run()
            if found is not None:
                return found
        route = self._route(reader, goal)
        upright = _upright(reader, route.by_variable)
        most = self.most_passes
        return Passes(upright, goal, self.treatment, route, most, rng, not self.for_pca).run()
