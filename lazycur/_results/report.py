"""What a result says about itself, besides its factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from lazycur._oracle.labels import Labels
from lazycur._oracle.reading import Reading
from lazycur._oracle.reads import Reads
from lazycur._types import Array

#: The name, in ``diagnostics``, of the share that was read before a pass proved the cheaper.
SAMPLED_FIRST = "sampled_first"
#: The names there of the shares of the rows, and of the columns, that a CUR was chosen among.
CANDIDATES = ("candidate_rows", "candidate_columns")
#: A mode that correlates so well with the true one shares over four fifths of its variance.
TRUSTED_CORRELATION = 0.9


class Status(StrEnum):
    """Why a decomposition stopped. Each member equals its lower-case name."""

    #: The estimated error is within ``tol``.
    CONVERGED = "converged"
    #: The result has the ``rank`` asked for.
    RANK_REACHED = "rank_reached"
    #: What was read has a lower rank than was asked for.
    RANK_DEFICIENT = "rank_deficient"
    #: The ``budget`` ended the search.
    BUDGET_EXHAUSTED = "budget_exhausted"
    #: More work stopped helping before the target was met.
    STALLED = "stalled"


@dataclass(frozen=True)
class ErrorEstimate:
    """The relative Frobenius error, ``norm(A - result) / norm(A)``, over the observed entries.

    Attributes
    ----------
    value : float
    low, high : float
        A 95% interval. It cannot allow for a large entry that was never read.
    exact : bool
        Whether every entry was compared.
    max_abs : float or None
        The largest error of any one entry; only `verify` gives it.
    best : float or None
        An estimate of the least error that any matrix of the result's rank has. It is None where
        the method learns too little to tell.
    """

    value: float
    low: float
    high: float
    exact: bool = False
    max_abs: float | None = None
    best: float | None = None

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        interval = "exact" if self.exact else f"95%: {self.low:.3g} to {self.high:.3g}"
        return f"{self.value:.3g} ({interval})"


def exact_error(residual: float, total: float) -> ErrorEstimate:
    """Return the error from the squared norms of the residual and of the matrix."""
    value = float(np.sqrt(max(residual, 0) / total)) if total else np.inf if residual else 0.0
    return ErrorEstimate(value, value, value, exact=True)


def allowing_for_rounding(error: ErrorEstimate, rounding: float) -> ErrorEstimate:
    """Widen the interval by the rounding error of the sums behind it, and of the factors."""
    low, high = max(0.0, 0.999 * error.low - rounding), 1.001 * error.high + rounding
    return replace(error, low=low, high=high)


def no_indices() -> Array:
    """Return an empty set of indices."""
    return np.empty(0, np.int64)


class ModeTrust(NamedTuple):
    """How far each mode may be from the whole matrix's."""

    least_correlation: Array
    s_interval: Array

    @classmethod
    def of_exact(cls, s: Array) -> "ModeTrust":
        """Return that of modes which have settled."""
        return cls(np.ones(len(s)), np.column_stack([s, s]))

    @property
    def is_exact(self) -> bool:
        """Whether no mode is in doubt."""
        low, high = self.s_interval.T
        return bool((self.least_correlation == 1).all() and (low == high).all())


@dataclass(frozen=True, eq=False)
class Report:
    """Everything about a result but its factors."""

    method: str
    status: Status
    error: ErrorEstimate
    reads: Reads
    labels: Labels
    core: str | None = None
    missing_rows: Array = field(default_factory=no_indices)
    missing_columns: Array = field(default_factory=no_indices)
    missing_fraction: float = 0.0
    history: tuple[tuple[float, float], ...] = ()
    coverage: Array = field(default_factory=lambda: np.zeros((1, 1), np.float32))
    chunks: tuple[int, int] = (1, 1)
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    trust: ModeTrust | None = None
    reason: str | None = None
    reading: Reading = Reading()  # noqa: RUF009 (it is a tuple)
