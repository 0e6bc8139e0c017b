"""What a method is asked for, what it will cost, and what it hands back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import Tall
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate, ModeTrust, Status, no_indices
from lazycur._types import Array

#: The rank that a search by ``tol`` alone starts from.
FIRST_RANK = 12
#: The default factor between a result's error and the best. A sample of about nine times the rank
#: reaches it on noisy data; one twice as close would take twice as much.
WITHIN = 1.15


@dataclass(frozen=True)
class Goal:
    """The user's target, checked. At least one of ``rank`` and ``tol`` is set."""

    rank: int | None
    tol: float | None = None
    skeleton: bool = False  #: whether rows and columns are wanted, not an SVD
    n_rows: int | None = None
    n_columns: int | None = None
    lazy: bool = False
    within: float = WITHIN

    @property
    def T(self) -> "Goal":
        """The same goal for the transpose."""
        return replace(self, n_rows=self.n_columns, n_columns=self.n_rows)

    @property
    def first_rank(self) -> int:
        """The rank to work at before anything is known."""
        if self.tol is None:
            assert self.rank is not None
            return self.rank
        return min(self.rank or FIRST_RANK, FIRST_RANK)

    @property
    def rows(self) -> int:
        """The rows to keep, where the rank is settled."""
        return self.n_rows or self.first_rank

    @property
    def columns(self) -> int:
        """The columns to keep, where the rank is settled."""
        return self.n_columns or self.first_rank


class Cost(NamedTuple):
    """What a step reads, in entries paid for, worked out from metadata."""

    least: float  #: a budget of this much is enough for an answer
    usual: float  #: with no budget, on data that holds no surprises
    memory: int = 0  #: bytes that must be held at once, besides the chunks being read
    most: float = math.inf  #: whatever the data, where there is such a bound
    stored: float = 0  #: bytes of factors at the peak, which go to disk as far as memory is short
    logged: float = 0  #: bytes that a checkpoint would take

    def plus(self, other: "Cost") -> "Cost":
        """Return the cost of one step after the other."""
        return Cost(
            self.least + other.least,
            self.usual + other.usual,
            max(self.memory, other.memory),
            self.most + other.most,
            max(self.stored, other.stored),
            self.logged + other.logged,
        )

    @classmethod
    def fixed(cls, entries: float, memory: int = 0) -> "Cost":
        """Return the cost of a step that has no cheaper version."""
        return cls(entries, entries, memory, entries)


class Unsettled(NamedTuple):
    """Singular values that were to settle, and have not."""

    distance: float  #: an estimate of the largest relative error in them
    passes: int
    by_budget: bool  #: whether the budget ended the passes, and not their cap


@dataclass(frozen=True)
class Diagnostics:
    """What a method learnt along the way."""

    error: ErrorEstimate | None = None  #: None leaves the estimate to the driver
    cut_short: Status | None = None  #: why it stopped before it was satisfied, if it did
    missing_rows: Array = field(default_factory=no_indices)
    missing_columns: Array = field(default_factory=no_indices)
    unfilled: float = 0.0  #: the share of the entries that are gaps for which zeros stood in
    figures: Mapping[str, float] = field(default_factory=dict)
    method: str | None = None  #: where another method took over
    streamed: bool = False  #: whether a pass saw the matrix in panels, and kept what memory allowed
    unsettled: Unsettled | None = None
    trust: ModeTrust | None = None
    #: For a CUR: the shares of the rows, and of the columns, that it was chosen among.
    candidates: tuple[float, float] | None = None
    reason: str = ""  #: why the run changed course, if it did

    @property
    def T(self) -> "Diagnostics":
        """The same for the transpose."""
        return replace(
            self,
            missing_rows=self.missing_columns,
            missing_columns=self.missing_rows,
            candidates=self.candidates and self.candidates[::-1],
        )


@dataclass(frozen=True)
class Selection:
    """What a CUR method hands back."""

    skeleton: Skeleton
    core: Core | None = None  #: the method's own, if it has one
    core_name: str | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    #: A sampler's weights of the chosen rows and columns, which the intersection core applies.
    scales: tuple[Array, Array] | None = None
    trace_error: float | None = None  #: set where the core makes the result positive semidefinite

    @property
    def T(self) -> "Selection":
        """The same for the transpose."""
        return replace(
            self,
            skeleton=self.skeleton.T,
            core=self.core and self.core.T,
            diagnostics=self.diagnostics.T,
            scales=self.scales and self.scales[::-1],
        )


class Treated(NamedTuple):
    """What a pass or a sample found of the centred and scaled matrix, in the reader's units."""

    statistics: Tall  #: each variable's mean and divisor, side by side
    energy: float
    samples: float  #: the number that are not missing throughout


@dataclass(frozen=True)
class Factorisation:
    """What an SVD method hands back. The factors may still be recipes."""

    factors: Singular
    diagnostics: Diagnostics
    treated: Treated | None = None

    @property
    def T(self) -> "Factorisation":
        """The same for the transpose."""
        return Factorisation(self.factors.T, self.diagnostics.T)


Found = TypeVar("Found", Selection, Factorisation)


def with_diagnostics(found: Found, **changes: Any) -> Found:
    """Return the same with some of its diagnostics changed."""
    return replace(found, diagnostics=replace(found.diagnostics, **changes))
