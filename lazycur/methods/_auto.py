"""The default: a choice among the other methods, from metadata."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Factorisation, Found, Goal, Selection, with_diagnostics
from lazycur._oracle.jobs import GapsFound
from lazycur._oracle.reader import Reader
from lazycur.methods._base import Method
from lazycur.methods._cross.method import Cross
from lazycur.methods._one_pass.method import OnePass, fits_whole
from lazycur.methods._psd.rpcholesky import RPCholesky
from lazycur.methods._strips.method import Strips
from lazycur.methods._strips.search import NotSublinear

_MOST_OF_THE_MATRIX = 0.5
# Interpolation is the cheapest way to a tolerance, unless that is near a floor of noise.
_LOOSEST_FOR_FORMULAS, _LOOSEST_FOR_DATA = 1e-2, 1e-6


@dataclass(frozen=True)
class Auto(Method):
    """Chooses by the source's grid and flags; ``result.method`` and `plan` say what it chose.

    `RPCholesky` for a matrix declared ``psd``. `Cross` for a tight ``tol`` on a grid by entry.
    Otherwise `Strips`, or `OnePass` where strips would be over half of the matrix. A search that
    reaches half after all ends with one pass, if the budget and the memory allow; and `Cross` gives
    way to the others if it meets missing entries or ends far from ``tol``.
    """

    name: ClassVar[str] = "auto"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        general = _general(reader, goal)
        eager = replace(goal, lazy=False)
        if reader.psd and goal.n_rows in (None, goal.n_columns):
            return _Handover(RPCholesky()._resolve(reader, eager), general)
        loosest = _LOOSEST_FOR_FORMULAS if reader.computed else _LOOSEST_FOR_DATA
        counted = goal.n_rows or goal.n_columns
        if reader.grid.by_entry and goal.tol is not None and goal.tol <= loosest and not counted:
            return _Handover(Cross()._resolve(reader, eager), general, _LOOSEST_FOR_FORMULAS)
        return general


class _BoundedStrips(Strips):
    _limit: ClassVar[float] = _MOST_OF_THE_MATRIX


def _general(reader: Reader, goal: Goal) -> Method:
    strips, one_pass = Strips()._cost(reader, goal), OnePass()._cost(reader, goal)
    size = reader.grid.size
    if strips.least >= size:
        return OnePass()
    if one_pass.memory > reader.memory / 2 or one_pass.least > reader.remaining:
        return Strips() if strips.least <= one_pass.least else OnePass()
    if strips.usual > _MOST_OF_THE_MATRIX * size:
        return OnePass()
    # A streamed pass must choose its columns from a few bands, which hard data defeats.
    choosy = goal.skeleton and not fits_whole(reader)
    if choosy or reader.remaining < (1 + _MOST_OF_THE_MATRIX) * size:
        return Strips()
    return _Handover(_BoundedStrips(), OnePass())


@dataclass(frozen=True)
class _Handover(Method):
    """A method, and the one that takes over if the data turn out not to suit it."""

    first: Method
    then: Method
    worst_error: float = math.inf  #: beyond this, the first method has met noise
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.first.name

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        return self.first._cost(reader, goal)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        return self.first._explain(reader, goal)

    def _either(self, reader: Reader, goal: Goal, run: Callable[[Method], Found]) -> Found:
        with suppress(GapsFound, NotSublinear):
            found = run(self.first)
            assert found.diagnostics.error is not None
            if (
                found.diagnostics.error.value <= self.worst_error
                or self.then._cost(reader, goal).least > reader.remaining
            ):
                return found
            del found
        found = run(self.then)
        return with_diagnostics(found, method=found.diagnostics.method or self.then.name)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        return self._either(reader, goal, lambda method: method._select(reader, goal, rng))

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        return self._either(reader, goal, lambda method: method._factorise(reader, goal, rng))
