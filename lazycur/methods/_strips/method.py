"""Cross approximation on whole strips: the default wherever sampling pays."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lazycur._estimation.estimate import measure
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.lowrank import LowRank
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status
from lazycur.methods._base import Method
from lazycur.methods._strips.forecast import Limit
from lazycur.methods._strips.search import Outcome, Search, search_cost
from lazycur.methods._strips.skeleton import SkeletonCheck, choose_skeleton, judged

_STATUSES = {Outcome.STALLED: Status.STALLED, Outcome.OUT_OF_BUDGET: Status.BUDGET_EXHAUSTED}


@dataclass(frozen=True)
class Strips(Method):
    """Reads whole strips of rows and columns until the fit is ``within`` a factor of the best.

    The strips are evenly spread, and denser where those read leave most unexplained. The model is
    the cross approximation with a ridge chosen by held-out error, truncated last. For a CUR, the
    rows and columns are those read that best span the model, and the core is its projection.

    It makes no pass, however much it has to read. It can miss a feature that lies in no strip and
    no test tile.
    """

    name: ClassVar[str] = "strips"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        # Every entry lies in one strip each way.
        return search_cost(reader, goal)._replace(most=2 * reader.grid.size)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        what = "rows and columns" if reader.grid.by_entry else "strips of chunks"
        return f"Reads {what} until the fit holds on unread entries; the data decide how many."

    def _search(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Search:
        return Search(reader, goal, rng)

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        search = self._search(reader, goal, rng)
        outcome, validation = search.run()
        factors = validation.model.truncated(validation.rank)
        error = _on_observed(search, factors.product(), validation.stated_error, rng)
        return Factorisation(factors, _diagnostics(search, outcome, error))

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        search = self._search(reader, goal, rng)
        check = SkeletonCheck(search, rng)
        outcome, validation = search.run(check if goal.tol is None else None)
        if outcome is Outcome.MET and check.passed is not None:
            skeleton, core, error, _ = judged(check.passed, validation)
        else:
            skeleton, core, error, _ = choose_skeleton(search, validation, rng)
        error = _on_observed(search, skeleton.with_core(core), error, rng)
        rows, columns = (sample.candidate_share for sample in search.samples)
        diagnostics = replace(_diagnostics(search, outcome, error), candidates=(rows, columns))
        return Selection(skeleton, core, "auto", diagnostics)


@dataclass(frozen=True)
class LimitedStrips(Strips):
    """`Strips`, which gives up in favour of a pass at its ``limit``."""

    limit: Limit

    def _search(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Search:
        return Search(reader, goal, rng, self.limit)


def _on_observed(
    search: Search, result: LowRank, error: ErrorEstimate, rng: np.random.Generator
) -> ErrorEstimate:
    """Test a result afresh if the strips had gaps, as its error so far counts what filled them."""
    if not any(sample.scattered_share for sample in search.samples):
        return error
    if search.reader.remaining < holdout_cost(search.reader.grid).least:
        return replace(error, low=0.0)
    measured = measure(search.reader, result, rng)
    # The search's own estimate rests on far more entries, so it stands unless this test refutes it.
    value = error.value if measured.low <= error.value <= measured.high else measured.value
    return replace(measured, value=value, best=error.best and min(error.best, value))


def _diagnostics(search: Search, outcome: Outcome, error: ErrorEstimate) -> Diagnostics:
    rows, columns = search.samples
    return Diagnostics(error, _STATUSES.get(outcome), columns.missing_rows, rows.missing_rows)
