"""Pointing to ``hierarchical`` when the rank of a square kernel keeps growing."""

from lazycur._errors import warn_caller
from lazycur._estimation.stopping import PERHAPS_ROUNDING
from lazycur._linalg.dense import rounding_level
from lazycur._oracle.reads import Reads
from lazycur._oracle.sources.function import is_kernel_on_one_set
from lazycur._results.report import ErrorEstimate
from lazycur._run.arguments import Request, Resources

#: About what `hierarchical` reads for points in a plane, counted in whole rows, at any size.
HIERARCHICAL_ROWS = 1600
_ADVICE = (
    "A kernel with a short length or a singularity is of low rank only between distant points: "
    "lc.hierarchical(source, tol=...) compresses it block by block"
)


class RankAdvice:
    """Watches a search for a ``tol`` in a kernel between some points and themselves."""

    def __init__(self, resources: Resources, request: Request | None) -> None:
        oracle, goal = resources.oracle, request.goal if request else None
        self._size = oracle.shape[0]
        self._rounding = PERHAPS_ROUNDING * rounding_level(oracle.dtype)
        self._tol = goal.tol if goal and is_kernel_on_one_set(oracle._source) else None
        # A rank or a budget ends the search soon, and the advice then comes with the warning.
        self._unbounded = goal is not None and goal.rank is None and resources.budget >= 1

    def watch(self, reads: Reads, error: float | None) -> None:
        """Warn once, as soon as an unbounded search has cost more than `hierarchical` would."""
        if self._tol is None or not self._unbounded or self._size < HIERARCHICAL_ROWS:
            return
        if reads.entries > HIERARCHICAL_ROWS * self._size and (error is None or error > self._tol):
            self._unbounded = False
            growing = f"the rank keeps growing: {reads} has not met tol={self._tol:g}"
            warn_caller(f"{growing}. {_ADVICE}", UserWarning)

    def after(self, error: ErrorEstimate) -> str:
        """Return what to add to the warning of a search that fell short."""
        applies = self._tol is not None and error.value > max(self._tol, self._rounding)
        return f". {_ADVICE}" if applies else ""
