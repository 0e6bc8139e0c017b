"""Fitting a `RowModel` to the observed entries of a matrix, so that it can fill the gaps.

The fit alternates: the rows are regressed on the columns' factors, then the columns on the rows'.
Each side has an intercept, so a column that was centred on part of its rows can find its true mean.
The prior of each regression is the spread of the last scores, which makes factors that the data do
not need fade away, as in iteratively reweighted least squares.

Gaps in blocks call for extrapolation, which the data may not support. So some rows are first given
the gaps of other rows, and some columns those of other columns, and each side's ridge is raised for
as long as that predicts the hidden entries better.
"""

import math
from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import double, energy, rounding_level, row_energies, svd
from lazycur._linalg.posterior import RowModel, row_batches
from lazycur._linalg.sampling import spread
from lazycur._types import Array, Index

SPARE_FACTORS = 5  # beyond the rank; those that are not needed fade away
_MOST_FITTED = 2048  # rows or columns along the longer side
_LEAST_OBSERVED = 32  # entries of each column in the sample, for its factors to be determined
_LEAST_SIDE, _SIDE_PER_FACTOR = 256, 16  # of the part on which most steps are taken
_UNLIKE_THE_PART = 4  # times its noise; the rest then holds something that the part does not
_FIRST_FACTORS = 8  # for a ``tol``; they double from there
# Once there are so many factors, a doubling that leaves this share of the noise has met its floor.
_MANY_FACTORS, _NO_BETTER = 32, 0.8
_ONLY_ROUNDING = 4  # rounding levels

_STARTING_STEPS = 3  # of the iterations that give a rough first model
_MOST_STEPS = 80  # enough for the noise to fall from the data's variance to their rounding
#: The most that the noise falls in a step. A faster fall would freeze spare factors in the gaps.
_FASTEST_FALL = 4
#: The steps go on while the noise, or the error on held-out entries, falls to these shares. Smaller
#: gains are bought with large changes in the gaps.
_FALLING, _IMPROVING = 0.9, 0.99
_LEAST_NOISE = 1e-20  # of the mean square; below it, spare factors feed on the solver's rounding
_NEARLY_EXACT = 1e-3  # noise over signal; with more, the ridge removes a needless factor
_LEAST_FREEDOM = 0.1  # the share of the observed entries that is always taken to show the noise

_TESTED_SHARE, _MOST_TESTED = 1 / 8, 64  # of the rows, so that most of them are left whole
_RIDGE_STEP = 4  # the error is flat near its least, so a finer grid gains nothing
_AS_GOOD = 1.05  # a smaller ridge is preferred if its squared error is within this factor


class _Found(NamedTuple):
    """A model of the rows, and the inflation of the ridge that suits the columns."""

    model: RowModel
    across: float = 1.0

    def transposed(self, block: Array) -> "_Found":
        """Return the same for the block's transpose, by one regression of its rows."""
        model = self.model
        turned = _for_transpose(model, model.fit(block).scores, model.noise, self.across)
        return _Found(turned, model.inflation)


def fit_rows(
    block: Array, rank: int | None, tol: float | None, rng: np.random.Generator
) -> RowModel:
    """Fit the observed entries at a little over ``rank``, or at a rank that gives ``tol``."""
    gaps, dtype = np.isnan(block), double(block.dtype)
    rows, columns = np.flatnonzero(~gaps.all(axis=1)), np.flatnonzero(~gaps.all(axis=0))
    if not len(rows):
        return RowModel.of_svd(np.zeros(0), np.zeros((block.shape[1], 0), dtype), 1, 0.0)
    wide = len(rows) < len(columns)
    live = block.T[np.ix_(columns, rows)] if wide else block[np.ix_(rows, columns)]
    sample = live[_some_rows(live, _MOST_FITTED, rng)].astype(dtype, copy=False)
    found = _at_enough_factors(sample, rank, tol, rounding_level(block.dtype), rng)
    model = (found.transposed(live) if wide else found).model
    _leave_out_unsuited(model, live.T if wide else sample)
    mean = np.zeros(block.shape[1], dtype)
    factors = np.zeros((block.shape[1], model.factors.shape[1]), dtype)
    mean[columns], factors[columns] = model.mean, model.factors
    return model._replace(mean=mean, factors=factors)


def _leave_out_unsuited(model: RowModel, block: Array) -> None:
    """Give the columns that their own means fit better than the model those means alone."""
    scores = model.fit(block).scores
    for part in row_batches(block.shape[1], len(block)):
        expected = scores @ model.factors[part].T + model.mean[part]
        unsuited, means = model.unsuited(block[:, part], expected)
        model.factors[part][unsuited], model.mean[part][unsuited] = 0, means


def _some_rows(block: Array, count: int, rng: np.random.Generator) -> Index:
    """Choose about so many rows, with more where those show little of a column."""
    if len(block) <= count:
        return slice(0, len(block))
    rows = spread(len(block), count, rng)
    for column in np.flatnonzero((~np.isnan(block[rows])).sum(axis=0) < _LEAST_OBSERVED):
        observed = np.flatnonzero(~np.isnan(block[:, column]))
        if np.count_nonzero(~np.isnan(block[rows, column])) < _LEAST_OBSERVED:
            rows = np.union1d(rows, observed[spread(len(observed), _LEAST_OBSERVED, rng)])
    return rows


def _at_enough_factors(
    block: Array, rank: int | None, tol: float | None, rounding: float, rng: np.random.Generator
) -> _Found:
    """Fit with as many factors as the goal needs."""
    length = block.shape[1]
    # With as many factors as entries in a row, any filling would fit.
    most = length // 2
    if rank is not None:
        most = min(rank + SPARE_FACTORS, max(rank, most), length - 1)
    most = max(most, 1)
    width = most if tol is None else min(_FIRST_FACTORS, most)
    mean_square = energy(block[~np.isnan(block)]) / np.count_nonzero(~np.isnan(block))
    least = max(_LEAST_NOISE, (_ONLY_ROUNDING * rounding) ** 2) * mean_square
    enough, narrower = max(((tol or 0) / 2) ** 2 * mean_square, least), math.inf
    while True:
        found = _from_a_part(block, width, least, rng)
        noise = found.model.noise
        at_floor = rank is None and width >= _MANY_FACTORS and noise > _NO_BETTER * narrower
        if width == most or noise <= enough or at_floor:
            return found
        width, narrower = min(2 * width, most), noise


def _from_a_part(block: Array, width: int, least_noise: float, rng: np.random.Generator) -> _Found:
    """Take most steps on some rows crossed with some columns, and only the last on the block."""
    side = max(_LEAST_SIDE, _SIDE_PER_FACTOR * width)
    rows = block[_some_rows(block, side, rng)]
    part = rows[:, _some_rows(block.T, side, rng)]
    if 2 * part.size > block.size:
        return _of_least_rank(block, width, least_noise, rng)
    small = _of_least_rank(part, width, least_noise, rng)
    model, across = small.transposed(part).transposed(rows.T)
    # Where the noise is correlated, the ridge must grow with the length of the rows.
    growth = np.divide(block.shape[::-1], part.shape[::-1])
    along, across = (
        x * g if x > 1 else x for x, g in zip((model.inflation, across), growth, strict=True)
    )
    found = _steps(block, _Found(model._replace(inflation=along), across), least_noise)
    is_typical = found.model.noise <= _UNLIKE_THE_PART * small.model.noise
    return found if is_typical else _of_least_rank(block, width, least_noise, rng)


def _of_least_rank(
    block: Array, width: int, least_noise: float, rng: np.random.Generator
) -> _Found:
    """Fit; and where the data have a clear rank, drop factors for as long as the fit stays as good.

    A needless factor can cancel the others on the observed entries, and show only in the gaps.
    """
    found = _validated_fit(block, width, least_noise, rng)
    variances = row_energies(found.model.factors[:, :-1].T) / block.shape[1]
    rank = int(np.count_nonzero(variances > found.model.noise))
    if found.model.noise > _NEARLY_EXACT * variances.sum() or rank == len(variances):
        return found
    for fewer in range(rank - 1, 0, -1):
        narrower = _validated_fit(block, fewer, least_noise, rng)
        if _FALLING * narrower.model.noise > found.model.noise:
            break
        found = narrower
    return found


def _validated_fit(
    block: Array, width: int, least_noise: float, rng: np.random.Generator
) -> _Found:
    """Fit with some entries held out, which sets the ridges, and then go on with all of them."""
    tests = HeldOut(block, rng), HeldOut(block.T, rng)
    training = block.copy()
    tests[0].hide_in(training)
    tests[1].hide_in(training.T)
    found = _Found(_start(training, width, least_noise, rng))
    return _steps(block, _steps(training, found, least_noise, tests), least_noise)


def _steps(
    block: Array, start: _Found, least_noise: float, tests: tuple["HeldOut", ...] = ()
) -> _Found:
    """Regress the rows and the columns in turn, until little is gained."""
    (model, across), count, testing = start, np.count_nonzero(~np.isnan(block)), False
    last_noise = last_error = math.inf
    for _ in range(_MOST_STEPS):
        model, error = tests[0].validated(model) if testing else (model, math.inf)
        by_rows = model.fit(block)
        turned = _for_transpose(model, by_rows.scores, model.noise, across)
        turned, error_across = tests[1].validated(turned) if testing else (turned, math.inf)
        by_columns, across, error = turned.fit(block.T), turned.inflation, error + error_across
        left_over = max(count - by_rows.freedom - by_columns.freedom, _LEAST_FREEDOM * count)
        seen = max(by_rows.misfit / left_over, by_columns.misfit / left_over, least_noise)
        noise = max(seen, model.noise / _FASTEST_FALL)
        model = _for_transpose(turned, by_columns.scores, noise, model.inflation)
        if noise >= _FALLING * last_noise and error >= _IMPROVING * last_error:
            break
        # While the noise is being lowered by steps, the ridge is too large anyway.
        last_noise, last_error, testing = noise, error, bool(tests) and noise == seen
    return _Found(model, across)


def _model(
    mean: Array, basis: Array, variances: Array, intercept: float, noise: float, inflation: float
) -> RowModel:
    """Return a model whose last factor is constant, for an ``intercept`` of that variance.

    No variance is let fall below the noise, so a factor that has faded can come back.
    """
    constant = np.full(len(basis), math.sqrt(intercept + noise))
    factors = np.column_stack([basis * np.sqrt(variances + noise), constant])
    return RowModel(mean, factors, noise, inflation)


def _start(block: Array, width: int, least_noise: float, rng: np.random.Generator) -> RowModel:
    """Return the model of a block whose gaps are filled by a row's level plus a column's."""
    observed = ~np.isnan(block)
    values = np.where(observed, block, 0)
    levels, share = np.zeros(len(block)), max(observed.mean(), 1 / block.size)
    for _ in range(_STARTING_STEPS):
        mean = (values.sum(axis=0) - levels @ observed) / np.maximum(observed.sum(axis=0), 1)
        levels = (values.sum(axis=1) - observed @ mean) / np.maximum(observed.sum(axis=1), 1)
    values -= mean
    values -= levels[:, None]
    values *= observed
    basis = rng.standard_normal((block.shape[1], width))
    for _ in range(_STARTING_STEPS):
        basis, s, _ = svd(values.T @ np.linalg.qr(values @ basis.conj())[0].conj())
    noise = max(0.5 * energy(values) / share / block.size, least_noise)
    variances = (s / share) ** 2 / len(block)
    return _model(mean, basis, variances, energy(levels) / len(block), noise, 1.0)


def _for_transpose(model: RowModel, scores: Array, noise: float, inflation: float) -> RowModel:
    """Return the model of the columns that goes with the rows' scores."""
    length = len(model.factors)
    basis, s, _ = svd(scores[:, :-1] * np.linalg.norm(model.factors[:, :-1], axis=0))
    intercepts = scores[:, -1] * model.factors[0, -1]
    return _model(intercepts, basis, s**2 / length, energy(model.mean) / length, noise, inflation)


class HeldOut:
    """Some rows of a block, each with the gaps of another row added to its own."""

    def __init__(self, block: Array, rng: np.random.Generator) -> None:
        absent = np.isnan(block).sum(axis=1)
        count = min(_MOST_TESTED, int(_TESTED_SHARE * len(block))) if absent.any() else 0
        rows = rng.permutation(len(block))[:count]
        others = rng.choice(len(block), count, p=absent / absent.sum()) if count else rows
        hidden = np.isnan(block[others]) & ~np.isnan(block[rows])
        self._rows, self._hidden = rows[hidden.any(axis=1)], hidden[hidden.any(axis=1)]
        self._values = block[self._rows]

    def hide_in(self, block: Array) -> None:
        """Set the hidden entries to NaN."""
        block[self._rows] = np.where(self._hidden, np.nan, block[self._rows])

    def validated(self, model: RowModel) -> tuple[RowModel, float]:
        """Return the model with the least ridge that predicts the hidden entries about best.

        Their squared error comes second. Wholly correlated noise would need a ridge of
        its variance times a row's length, so none larger is tried.
        """
        if not len(self._rows):
            return model, 0.0
        shown = np.where(self._hidden, np.nan, self._values)
        steps = range(1 + int(math.log(shown.shape[1], _RIDGE_STEP)))
        models = [model._replace(inflation=float(_RIDGE_STEP**step)) for step in steps]
        errors = np.array([energy((m.fill(shown) - self._values)[self._hidden]) for m in models])
        return models[int(np.argmax(errors <= _AS_GOOD * errors.min()))], float(errors.min())
