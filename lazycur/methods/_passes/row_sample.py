"""The short factor from a sample of strips: it needs a number of rows, whatever the height.

Each round reads as many strips again, spread among those that are left, and tests on them what the
earlier ones gave. The reference is a fit to old and new together, which flatters the new strips as
much as the old fit wrongs them. So the gap between the two is about three times what the joint fit
itself exceeds the best by, and it is the joint fit that is returned.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._estimation.estimate import with_interval
from lazycur._estimation.promise import overshoot
from lazycur._goal import Diagnostics, Factorisation, Goal
from lazycur._linalg.columns import Moments
from lazycur._linalg.completion import RowModel
from lazycur._linalg.dense import FIT_ROUNDING, adjoint, energy, rounding_level, row_energies
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.sampling import spread
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status, exact_error, no_indices
from lazycur._types import Array
from lazycur.methods._passes.compression import Effort, compress, leading_rows
from lazycur.methods._passes.gaps import fill_gaps
from lazycur.methods._passes.outcome import Decomposition, rank_of, statistics_of
from lazycur.methods._passes.treatment import Treatment
from lazycur.methods._passes.unread import treated_variables, unread_left, unread_statistics
from lazycur.methods._passes.width import Width

#: The rows of a strip may be near copies, so a round has at least so many strips.
_LEAST_STRIPS = 4
#: And so many rows, or so many for each unit of rank, which a mean and a test of the error need.
_LEAST_ROWS, _ROWS_PER_RANK = 256, 10
#: Beyond this share of the strips, an exact answer is worth a pass; less, if a round has failed.
_MOST_SHARE, _MOST_GROWN_SHARE = 1 / 2, 1 / 3
_SAMPLE_SHARE = 1 / 10  # of memory: it is also held treated, filled, and being joined
_MOST_SAMPLE_BYTES = 256 << 20
_ROWS_PER_DIRECTION = 200  # kept from the first round; more would add only time
_EFFORT = Effort(gain=1e-4, most_steps=8, gram_side=16)
_TOL_MARGIN = 1.05  # a sample is fitted so much closer than ``tol``, since other rows fare worse
_INTERVAL_PARTS = 32  # the most that the strips are pooled into, for the interval


def first_strips(reader: Reader, goal: Goal) -> int:
    """Return the strips of the first round. As many again test them."""
    rows = max(_LEAST_ROWS, _ROWS_PER_RANK * goal.first_rank)
    return max(_LEAST_STRIPS, math.ceil(rows / reader.grid.rows.largest))


def first_share(reader: Reader, goal: Goal) -> float:
    """Return the least share of the matrix that a sample reads, or infinity if none will do."""
    share = 2 * first_strips(reader, goal) / reader.grid.rows.count
    fits = _most_rows(reader) >= 2 * _ROWS_PER_RANK * goal.first_rank
    return share if fits and share <= _MOST_SHARE else math.inf


def _most_rows(reader: Reader) -> int:
    room = min(_SAMPLE_SHARE * reader.memory, _MOST_SAMPLE_BYTES)
    return int(room // (reader.shape[1] * reader.dtype.itemsize))


class _Sample(NamedTuple):
    """One in ``stride`` of the rows of some strips."""

    rows: Array
    values: Array
    stride: int

    def thinned(self, stride: int) -> "_Sample":
        step = stride // self.stride
        return _Sample(self.rows[::step], self.values[::step], stride)

    def plus(self, other: "_Sample") -> "_Sample":
        rows, values = np.append(self.rows, other.rows), np.vstack([self.values, other.values])
        return _Sample(rows, values, self.stride)


class _Fit(NamedTuple):
    """The model of a sample."""

    moments: Moments | None  #: of the variables, where the rows are samples
    s: Array
    vectors: Array  #: the conjugated right vectors
    ignored: Array  #: columns in which the sample has nothing


class _Misfit(NamedTuple):
    """The energies of each row of a sample, and of its residual."""

    residuals: Array
    totals: Array


class RowSample:
    """The search for enough strips."""

    def __init__(
        self,
        reader: Reader,
        goal: Goal,
        treatment: Treatment,
        by_variable: bool,
        rng: np.random.Generator,
    ) -> None:
        self._reader, self._goal, self._treatment = reader, goal, treatment
        self._by_variable, self._rng = by_variable, rng
        self._width = Width(goal.rank, goal.tol)
        self._strips = no_indices()

    def run(self) -> Decomposition | None:
        """Return the decomposition, or None where passes would be the better choice."""
        reader, partition = self._reader, self._reader.grid.rows
        count = first_strips(reader, self._goal)
        # Drawn together and dealt in turn, so that the tests lie between the strips fitted.
        drawn = spread(partition.count, 2 * count, self._rng)
        kept = min(_most_rows(reader) // 2, _ROWS_PER_DIRECTION * self._width.first)
        sample = self._read(drawn[::2], 1, kept)
        fit, tested = self._fit(sample), drawn[1::2]
        while True:
            test = self._read(tested, sample.stride, _most_rows(reader) // 2)
            sample = sample.thinned(test.stride).plus(test)
            held_out, fit = self._misfit(fit, test), self._fit(sample)
            own = self._misfit(fit, sample)
            if self._keeps_promise(held_out, own):
                return self._decomposition(sample, fit, own, held_out, None)
            strip = partition.largest * reader.shape[1]
            count = int(min(len(self._strips), reader.remaining / strip))
            too_many = len(self._strips) + count > _MOST_GROWN_SHARE * partition.count
            if too_many and reader.remaining >= reader.grid.size:
                return None
            count = min(count, partition.count - len(self._strips))
            if count < len(self._strips) / 2:
                status = Status.BUDGET_EXHAUSTED
                return self._decomposition(sample, fit, own, held_out, status)
            tested = self._draw(count)

    def _draw(self, count: int) -> Array:
        """Draw strips evenly from those unread, without listing them."""
        among_unread = spread(self._reader.grid.rows.count - len(self._strips), count, self._rng)
        unread_before = self._strips - np.arange(len(self._strips))
        return among_unread + np.searchsorted(unread_before, among_unread, side="right")

    def _read(self, strips: Array, stride: int, most: int) -> _Sample:
        """Read strips, and keep one row in ``stride`` or fewer, so as to have ``most`` at most."""
        reader, partition = self._reader, self._reader.grid.rows
        self._strips = np.union1d(self._strips, strips)
        reader.expect(reader.spent + int(partition.sizes(strips).sum()) * reader.shape[1])
        rows = as_array(partition.members(strips))
        while len(rows) > stride * most:
            stride *= 2
        rows = rows[spread(len(rows), math.ceil(len(rows) / stride), self._rng)]
        hold = reader.cache_room >= reader.grid.size  # for a pass, should it come to that
        return _Sample(rows, reader.block(rows, slice(0, reader.shape[1]), hold), stride)

    def _treated(self, sample: _Sample, moments: Moments | None) -> Array:
        if moments is None:
            return treated_variables(self._treatment.of_variables(sample.rows), sample.values)
        return np.asarray(self._treatment.affine(moments, self._reader.dtype, False)(sample.values))

    def _fit(self, sample: _Sample) -> _Fit:
        moments = None if self._by_variable else Moments.of(sample.values)
        filled = fill_gaps(self._treated(sample, moments), None, self._width, self._rng)
        found = compress(filled, None, self._width, _EFFORT, self._rng)
        s, vectors = leading_rows(found.b)
        goal = replace(self._goal, tol=self._goal.tol and self._goal.tol / _TOL_MARGIN)
        rank = rank_of(goal, s, found.discarded)
        return _Fit(moments, s[:rank], vectors[:, :rank], np.flatnonzero(filled.missing_columns))

    def _misfit(self, fit: _Fit, sample: _Sample) -> _Misfit:
        """Project a sample on a fit's vectors, and compare at the entries that were observed."""
        treated = self._treated(sample, fit.moments)
        gaps = np.isnan(treated)
        values = np.where(gaps, 0, treated) if gaps.any() else treated
        residuals = (values @ fit.vectors) @ adjoint(fit.vectors)
        if np.delete(gaps, fit.ignored, axis=1).any():
            residuals = _model_of(fit, treated).predict(treated)
        residuals -= values
        residuals[gaps] = 0
        return _Misfit(row_energies(residuals).astype(float), row_energies(values).astype(float))

    def _keeps_promise(self, held_out: _Misfit, own: _Misfit) -> bool:
        """Compare the old fit and the joint one on the strips that only the second has seen."""
        new = slice(len(own.totals) - len(held_out.totals), None)
        best = exact_error(own.residuals[new].sum(), own.totals[new].sum()).value
        # Each fit has its own scale, but their means differ too, and that error counts.
        total = held_out.totals.sum() if self._treatment.scale else own.totals[new].sum()
        error = exact_error(held_out.residuals.sum(), total).value
        self._reader.report(error)
        if not (own.totals[new].any() and own.totals[: new.start].any()):
            return False  # empty strips say nothing of the others
        if self._goal.tol is not None and error <= self._goal.tol:
            return True
        if (
            self._goal.tol is not None
            and own.residuals.sum() <= self._goal.tol**2 * own.totals.sum()
        ):
            return False
        only_rounding = error <= FIT_ROUNDING * rounding_level(self._reader.dtype)
        return only_rounding or overshoot(error, best, self._goal.within) <= 1

    def _error(self, sample: _Sample, own: _Misfit, held_out: _Misfit) -> ErrorEstimate:
        """Return the joint fit's error: over its own, by what the old fit shows of the bias."""
        strips = np.searchsorted(self._strips, self._reader.grid.rows.group_of(sample.rows))
        residuals, totals = (np.bincount(strips % _INTERVAL_PARTS, part) for part in own)
        new = slice(len(own.totals) - len(held_out.totals), None)
        gap = max(held_out.residuals.sum() - own.residuals[new].sum(), 0) / max(
            own.totals[new].sum(), np.finfo(float).tiny
        )
        strata = np.zeros(len(totals), int)
        seen = with_interval(residuals.sum(), totals.sum(), residuals, totals, strata)
        value, best = (math.sqrt(seen.value**2 + share * gap) for share in (2 / 3, 1 / 3))
        return ErrorEstimate(value, seen.low, math.sqrt(seen.high**2 + gap), best=best)

    def _decomposition(
        self, sample: _Sample, fit: _Fit, own: _Misfit, held_out: _Misfit, cut_short: Status | None
    ) -> Decomposition:
        reader, treatment = self._reader, self._treatment
        weight = reader.shape[0] / len(sample.rows)
        s, right = fit.s * math.sqrt(weight), fit.vectors.conj()
        residual = weight * own.residuals.sum()
        left = unread_left(reader, treatment, fit.moments, (s, right), residual, fit.ignored)
        error = self._error(sample, own, held_out)
        found = Factorisation(
            Singular(left, s, right),
            Diagnostics(error, cut_short, missing_columns=fit.ignored, method="row_sample"),
        )
        total = max(weight * own.totals.sum(), energy(s))
        if fit.moments is None:
            samples = reader.shape[1] - len(fit.ignored)
            return Decomposition(found.T, unread_statistics(reader, treatment), total, samples)
        live = np.count_nonzero(~np.isnan(sample.values).all(axis=1))
        statistics = statistics_of(treatment, fit.moments, reader.dtype)
        return Decomposition(found, statistics, total, weight * live)


def _model_of(fit: _Fit, treated: Array) -> RowModel:
    """Return the model that predicts rows with gaps: least squares, with a slight ridge."""
    factors = fit.vectors.conj() * (fit.s / math.sqrt(len(treated)))
    noise = float(fit.s[-1]) ** 2 / treated.size if len(fit.s) else 0.0
    return RowModel(factors, noise * rounding_level(treated.dtype))
