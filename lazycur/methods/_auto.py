"""The default: a choice among the other methods, from metadata."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lazycur._estimation.promise import overshoot
from lazycur._estimation.stopping import PERHAPS_ROUNDING
from lazycur._goal import Cost, Factorisation, Found, Goal, Selection, with_diagnostics
from lazycur._linalg.dense import rounding_level
from lazycur._oracle.jobs import GapsFound
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status
from lazycur.methods._base import Method
from lazycur.methods._cross.method import Cross
from lazycur.methods._passes.one_pass import OnePass
from lazycur.methods._psd.rpcholesky import RPCholesky
from lazycur.methods._strips.forecast import Economy, is_too_large_for_a_field
from lazycur.methods._strips.method import Strips, StripsThenPass
from lazycur.methods._strips.search import likely_least_cost

# Interpolation is the cheapest way to a tolerance, unless that is near a floor of noise.
_LOOSEST_FOR_FORMULAS, _LOOSEST_FOR_DATA = 1e-2, 1e-6


@dataclass(frozen=True)
class Auto(Method):
    """Chooses by the source's grid and flags; ``result.method`` and `plan` say what it chose.

    `RPCholesky` for a matrix declared ``psd``. `Cross` for a tight ``tol`` on a grid by entry.
    Otherwise `Strips`, which ends with `OnePass` as soon as that looks the cheaper, if the budget
    and the memory allow; or `OnePass` at once, where the first strips would be much of the matrix,
    or where no strip fits in memory, and the strips are too wide for a search to hold its factors.
    The first two give way to the others if they meet missing entries, or fall far short.

    After a search that ended with a pass, ``diagnostics`` has ``sampled_first``: the share of the
    matrix read by then.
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


def _general(reader: Reader, goal: Goal) -> Method:
    strips, one_pass = Strips()._cost(reader, goal), OnePass()._cost(reader, goal)
    if strips.least >= reader.grid.size:
        return OnePass()
    if one_pass.memory > reader.memory or one_pass.least > reader.remaining:
        return Strips() if strips.least <= one_pass.least else OnePass()
    if is_too_large_for_a_field(reader, goal):
        return OnePass()
    only_exact_will_do = goal.tol is None and goal.within == 1
    most = Economy.of(reader, goal).most_share * reader.grid.size
    too_dear = max(strips.usual, likely_least_cost(reader, goal)) > most
    return OnePass() if only_exact_will_do or too_dear else StripsThenPass()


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
        return self.first._cost(reader, goal)._replace(most=math.inf)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        return self.first._explain(reader, goal)

    def _will_do(self, error: ErrorEstimate | None, goal: Goal, rounding: float) -> bool:
        assert error is not None
        if goal.tol is not None or error.best is None:
            return error.value <= self.worst_error
        near_best = overshoot(error.value, error.best, goal.within) <= 1
        return near_best or error.value <= PERHAPS_ROUNDING * rounding

    def _either(self, reader: Reader, goal: Goal, run: Callable[[Method], Found]) -> Found:
        found = _unless_gaps(run, self.first)
        if found is not None:
            if self._will_do(found.diagnostics.error, goal, rounding_level(reader.dtype)):
                return found
            if self.then._cost(reader, goal).least > reader.remaining:
                return with_diagnostics(found, cut_short=Status.BUDGET_EXHAUSTED)
        del found  # its factors make room for the next method's
        found = run(self.then)
        return with_diagnostics(found, method=found.diagnostics.method or self.then.name)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        return self._either(reader, goal, lambda method: method._select(reader, goal, rng))

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        return self._either(reader, goal, lambda method: method._factorise(reader, goal, rng))


def _unless_gaps(run: Callable[[Method], Found], method: Method) -> Found | None:
    """Return what a method that needs every entry finds, or None if it meets a missing one."""
    try:
        return run(method)
    except GapsFound:
        return None
