"""A change of course: one method starts, and another takes over if the data do not suit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lazycur._estimation.promise import overshoot
from lazycur._estimation.stopping import PERHAPS_ROUNDING
from lazycur._goal import Cost, Factorisation, Found, Goal, Selection, with_diagnostics
from lazycur._linalg.dense import rounding_level
from lazycur._oracle.jobs import GapsFound
from lazycur._oracle.reader import Reader
from lazycur._results.report import SAMPLED_FIRST, ErrorEstimate, Status
from lazycur.methods._base import Method, SamplingWillNotPay


class Route(NamedTuple):
    """A method, and a sentence that says why it runs."""

    method: Method
    reason: str


@dataclass(frozen=True)
class Handover(Method):
    """Runs ``first``, and ``then`` if that gives up, meets a gap, or ends too far from the goal."""

    first: Method
    then: Route
    #: For a method that cannot tell when it fails: the error beyond which it has met noise.
    #: With a rank, its result must keep the promise of ``within`` instead.
    worst_error: float | None = None
    most_read_twice: float = math.inf  #: entries
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    @property
    def name(self) -> str:  # type: ignore[override]
        """The name of the method that starts."""
        return self.first.name

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        most = self.then.method._cost(reader, goal).most + self.most_read_twice
        return self.first._cost(reader, goal)._replace(most=most)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        return self.first._explain(reader, goal)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        return self._either(reader, goal, lambda method: method._select(reader, goal, rng))

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        return self._either(reader, goal, lambda method: method._factorise(reader, goal, rng))

    def _will_do(self, error: ErrorEstimate | None, goal: Goal, rounding: float) -> bool:
        assert error is not None
        if self.worst_error is None:
            return True
        if goal.tol is not None or error.best is None:
            return error.value <= self.worst_error
        near_best = overshoot(error.value, error.best, goal.within) <= 1
        return near_best or error.value <= PERHAPS_ROUNDING * rounding

    def _either(self, reader: Reader, goal: Goal, run: Callable[[Method], Found]) -> Found:
        then, figures = self.then.method, {}
        try:
            found = run(self.first)
        except GapsFound:
            why = f"But {self.name!r} met a missing entry."
        except SamplingWillNotPay as verdict:
            why, figures = str(verdict), _announce_pass(reader, goal, then)
        else:
            error = found.diagnostics.error
            if self._will_do(error, goal, rounding_level(reader.dtype)):
                return found
            if then._cost(reader, goal).least > reader.remaining:
                return with_diagnostics(found, cut_short=Status.BUDGET_EXHAUSTED)
            why = f"But {self.name!r} left an error of {error}, too far from the goal."
            del found  # its factors make room for the next method's
        found = run(then)  # outside the handlers, whose tracebacks hold the first method's arrays
        return with_diagnostics(
            found,
            method=found.diagnostics.method or then.name,
            reason=f"{why} {self.then.reason} {found.diagnostics.reason}".strip(),
            figures={**found.diagnostics.figures, **figures},
        )


def _announce_pass(reader: Reader, goal: Goal, method: Method) -> dict[str, float]:
    """Tell the progress display of a pass, check the disk, and return what was read before it."""
    size, cost = reader.grid.size, method._cost(reader, goal)
    reader.expect(reader.spent + size - reader.cached, "sampling will not pay, so one pass is made")
    reader.require_disk(cost.stored, cost.logged)
    return {SAMPLED_FIRST: reader.spent / size}
