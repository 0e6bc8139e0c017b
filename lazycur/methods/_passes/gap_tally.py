"""The tally of what was missing from a matrix, and the error over the entries that were not.

A pass measures its residual on the matrix with its gaps filled. So the tally keeps a sample of the
filled entries, whose part of that residual can be estimated and taken off.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import TRUSTED_ROUNDINGS, squared
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.posterior import row_batches
from lazycur._oracle.indices import as_array, length, take
from lazycur._results.report import ErrorEstimate, exact_error, no_indices
from lazycur._types import Array, Index

#: Filled entries that are kept. So many give their energy to a few percent, even with heavy tails.
MOST_SAMPLED = 1 << 14
LATE_SHARE = 0.01  #: of the columns; where more seemed missing at first and are not, start again
_STANDARD_ERRORS = 3  # more than a normal 95%, as the terms are skewed
#: A filled entry, and the number of them that it stands for.
ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("weight", float), ("value", complex)])


def no_entries() -> Array:
    """Return an empty sample."""
    return np.empty(0, ENTRY)


def _moved(sample: Array, axis: str, positions: Index) -> Array:
    """Return a part's sample in the numbering of the whole, which has the part at ``positions``."""
    moved = sample.copy()
    moved[axis] = take(positions, sample[axis])
    return moved


def _pooled(*samples: Array) -> Array:
    """Join samples, and thin them in proportion to their weights once they are too many."""
    pool = np.concatenate(samples)
    if len(pool) <= 2 * MOST_SAMPLED:
        return np.asarray(pool)
    sums = np.cumsum(pool["weight"])
    step = sums[-1] / MOST_SAMPLED
    pool = pool[np.searchsorted(sums, step * (np.arange(MOST_SAMPLED) + 0.5))]
    pool["weight"] = step
    return np.asarray(pool)


def _values_at(sample: Array, matrix: LowRank) -> Array:
    values = np.zeros(len(sample), complex)
    for part in row_batches(len(sample), matrix.rank):
        sides = (np.unique(sample[axis][part], return_inverse=True) for axis in ("row", "column"))
        left, right = (f[at][order] for f, (at, order) in zip(matrix, sides, strict=True))
        values[part] = np.einsum("tk,tk->t", left, right)
    return values


class GapReport(NamedTuple):
    """What a panel sends back about its gaps."""

    missing_rows: Array  #: those in which nothing was observed
    missing_columns: Array
    sums: Array  #: the energy of what was filled in, and the number of missing entries
    sample: Array  #: of the filled entries

    @classmethod
    def stacked(cls, reports: Sequence[Sequence[Array]], heights: Sequence[int]) -> "GapReport":
        """Return the report of panels stacked, given theirs."""
        rows, columns, sums, samples = zip(*reports, strict=True)
        starts = np.cumsum([0, *heights])
        moved = (_moved(s, "row", slice(at, None)) for s, at in zip(samples, starts, strict=False))
        common: Array = reduce(np.intersect1d, columns)
        return cls(in_stack(rows, heights), common, np.sum(sums, axis=0), _pooled(*moved))


def in_stack(positions: Sequence[Array], heights: Sequence[int]) -> Array:
    """Return positions in each of some panels as positions in their stack."""
    starts = np.cumsum([0, *heights[:-1]])
    return np.concatenate([at + start for at, start in zip(positions, starts, strict=True)])


def in_lines(shape: tuple[int, ...], rows: int, columns: int) -> int:
    """Count the entries in so many whole rows and columns."""
    return int(shape[0] * shape[1] - (shape[0] - int(rows)) * (shape[1] - int(columns)))


class _InGaps(NamedTuple):
    """A result's squared residual on the filled entries that a sample stands for."""

    energy: float = 0.0
    variance: float = 0.0  #: of that estimate
    entries: float = 0.0


@dataclass(frozen=True)
class Gaps:
    """What was missing from a matrix, and what was filled in."""

    shape: tuple[int, int]
    missing_rows: Array  #: those in which nothing was observed
    missing_columns: Array
    absent: int = 0  #: all the missing entries
    imputed: float = 0.0  #: the energy of what was filled in
    late: bool = False  #: whether some columns had values only after the first panel
    sample: Array = field(default_factory=no_entries)
    residual: _InGaps = _InGaps()  # noqa: RUF009 (it is a tuple)

    @property
    def count(self) -> int:
        """The missing entries outside the rows and columns that are missing throughout."""
        return self.absent - self._in_missing_lines

    @property
    def _in_missing_lines(self) -> int:
        return in_lines(self.shape, len(self.missing_rows), len(self.missing_columns))

    @property
    def unfilled(self) -> float:
        """The share of the entries that are gaps in late columns, for which zeros stood in."""
        left = max(self.count - float(self.sample["weight"].sum()), 0)
        return left / (self.shape[0] * self.shape[1]) if self.late else 0.0

    @property
    def T(self) -> "Gaps":
        """The same for the transpose."""
        rows, columns, sample = self.missing_columns, self.missing_rows, self.sample.copy()
        sample["row"], sample["column"] = self.sample["column"], self.sample["row"]
        return replace(
            self, shape=self.shape[::-1], missing_rows=rows, missing_columns=columns, sample=sample
        )

    def beside(self, other: "Gaps", columns: Index, imputed: float = 0.0) -> "Gaps":
        """Return the gaps of these columns and some ``other`` ones, with more ``imputed``."""
        rows = np.intersect1d(self.missing_rows, other.missing_rows, assume_unique=True)
        added = as_array(take(columns, other.missing_columns))
        return Gaps(
            (self.shape[0], self.shape[1] + other.shape[1]),
            rows if self.shape[1] else other.missing_rows,
            np.sort(np.concatenate([self.missing_columns, added]), kind="stable"),
            self.absent + other.absent,
            self.imputed + other.imputed + imputed,
            self.late or other.late,
            _pooled(self.sample, _moved(other.sample, "column", columns)),
            _InGaps(*np.add(self.residual, other.residual).tolist()),
        )

    def above(self, other: "Gaps") -> "Gaps":
        """Return the gaps of these rows, and of some ``other`` ones under them."""
        both = self.T.beside(other.T, slice(self.shape[0], self.shape[0] + other.shape[0])).T
        return replace(both, late=both.late or bool(self.unshared(other)))

    def unshared(self, other: "Gaps") -> float:
        """Return the share of the columns that are missing from only one of two sets of rows."""
        return len(np.setxor1d(self.missing_columns, other.missing_columns)) / self.shape[1]

    def filled_from(self, matrix: LowRank) -> "Gaps":
        """Return the same, with the sample's values taken from a matrix."""
        sample = self.sample.copy()
        sample["value"] = _values_at(sample, matrix)
        return replace(self, sample=sample)

    def against(self, result: LowRank) -> "Gaps":
        """Return the same, knowing how far a result is from the filled entries."""
        weights = self.sample["weight"]
        squares = squared(self.sample["value"] - _values_at(self.sample, result))
        variance = (weights * np.maximum(weights - 1, 0)) @ squares**2
        return replace(self, residual=_InGaps(weights @ squares, variance, weights.sum()))

    def error(
        self, residual: float, total: float, observed: float, slack: float = 0.0
    ) -> ErrorEstimate:
        """Do as `on_observed` does, for a ``residual`` energy that is in doubt by ``slack``."""
        if not self.count and slack <= residual / TRUSTED_ROUNDINGS:
            return exact_error(residual, observed)
        total = total if self.count else observed
        value, low, high = (exact_error(residual + by * slack, total).value for by in (0, -1, 1))
        return self.on_observed(ErrorEstimate(value, low, high), total, observed)

    def on_observed(self, error: ErrorEstimate, total: float, observed: float) -> ErrorEstimate:
        """Turn an error on the filled matrix into one on the observed entries, given both energies.

        The residual on the gaps that `against` has measured is taken off. That on any others lies
        between none and about twice their share of the matrix, and is taken as half their share.
        """
        if not self.count or min(observed, total) <= 0:
            return error
        in_gaps, variance, measured = self.residual
        doubt = _STANDARD_ERRORS * math.sqrt(variance)
        live = self.shape[0] * self.shape[1] - self._in_missing_lines
        unmeasured = max(1 - measured / self.count, 0)
        share = 1 - unmeasured * max(self.count / live, 1 - observed / total)

        def without(relative: float, energy: float) -> float:
            return exact_error(relative**2 * total - energy, observed).value

        # Zeros that stood in for late columns count as misfit, by an unknown amount.
        low = 0.0 if self.late else without(error.low, in_gaps + doubt) * share
        # An estimate that leaves next to nothing is itself mostly sampling error.
        value = max(without(error.value, in_gaps), min(doubt / observed, error.value**2) ** 0.5 / 2)
        value *= 1 if self.late else share**0.25
        best = error.best and error.best * value / (error.value or 1)
        high = without(error.high, max(in_gaps - doubt, 0))
        return ErrorEstimate(value, min(low, value), max(high, value), best=best)


class GapTally:
    """Adds up the reports of a sweep's panels."""

    def __init__(self, columns: int) -> None:
        self._length, self._height = columns, 0
        self._missing_rows: list[Array] = []
        self._missing_columns: Array | None = None
        self._missing_at_first = self._absent = 0
        self._imputed, self._sample = 0.0, no_entries()

    def add(self, rows: Index, report: Sequence[Array]) -> None:
        """Count one panel's `GapReport`."""
        missing_rows, missing_columns, (imputed, absent), sample = report
        self._height += length(rows)
        if len(missing_rows):
            self._missing_rows.append(as_array(rows)[missing_rows])
        if self._missing_columns is None:
            self._missing_columns, self._missing_at_first = missing_columns, len(missing_columns)
        elif not np.array_equal(self._missing_columns, missing_columns):
            self._missing_columns = np.intersect1d(self._missing_columns, missing_columns, True)
        self._imputed, self._absent = self._imputed + float(imputed), self._absent + int(absent)
        if len(sample):
            self._sample = _pooled(self._sample, _moved(sample, "row", rows))

    @property
    def late_columns(self) -> int:
        """The columns that the first panel had no model of, and later ones have values in."""
        assert self._missing_columns is not None
        return self._missing_at_first - len(self._missing_columns)

    @property
    def scattered(self) -> bool:
        """Whether any gap so far lies outside the rows and columns that are missing throughout."""
        assert self._missing_columns is not None
        lines = sum(map(len, self._missing_rows)), len(self._missing_columns)
        return self._absent > in_lines((self._height, self._length), *lines)

    def total(self) -> Gaps:
        """Return the gaps of the panels so far."""
        assert self._missing_columns is not None
        rows = np.sort(np.concatenate([no_indices(), *self._missing_rows]))
        shape, late = (self._height, self._length), bool(self.late_columns)
        columns = self._missing_columns
        return Gaps(shape, rows, columns, self._absent, self._imputed, late, self._sample)
