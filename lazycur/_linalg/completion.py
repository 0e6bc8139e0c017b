"""Fitting a `RowModel` to the observed entries of a matrix, so that it can fill the gaps.

The fit alternates: the rows are regressed on the columns' factors, then the columns on the rows'.
Each side has an intercept, so a column that was centred on part of its rows can find its true mean.
The prior of each regression is the spread of the last scores, which makes factors that the data do
not need fade away (iteratively reweighted least squares; Mohan and Fazel, 2012).

Gaps in blocks call for extrapolation, which the data may not support. So some rows are first given
the gaps of other rows, and some columns those of other columns, and each side's ridge is raised for
as long as that predicts the hidden entries better.
"""

import math

import numpy as np

from lazycur._linalg.dense import double, energy, rounding_level, row_energies, svd
from lazycur._linalg.posterior import RowModel
from lazycur._linalg.sampling import spread
from lazycur._types import Array

SPARE_FACTORS = 5  # beyond the rank; those that are not needed fade away
_MOST_FITTED = 2048  # rows or columns along the longer side
_LEAST_OBSERVED = 32  # entries of each column in the sample, for its factors to be determined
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


def fit_rows(
    block: Array, rank: int | None, tol: float | None, rng: np.random.Generator
) -> RowModel:
    """Fit the observed entries at a little over ``rank``, or at a rank that gives ``tol``."""
    gaps, dtype = np.isnan(block), double(block.dtype)
    rows, columns = np.flatnonzero(~gaps.all(axis=1)), np.flatnonzero(~gaps.all(axis=0))
    if not len(rows):
        return RowModel.of_svd(np.zeros(0), np.zeros((block.shape[1], 0), dtype), 1, 0.0)
    wide = len(rows) < len(columns)
    tall, longer, shorter = (block.T, columns, rows) if wide else (block, rows, columns)
    drawn = longer[_sample_of(~np.isnan(tall[np.ix_(longer, shorter)]), rng)]
    sample = tall[np.ix_(drawn, shorter)].astype(dtype, copy=False)
    model, inflation_across = _at_enough_factors(
        sample, rank, tol, rounding_level(block.dtype), rng
    )
    if wide:
        scores = model.fit(tall[np.ix_(longer, shorter)]).scores
        model = _for_transpose(model, scores, model.noise, inflation_across)
    mean = np.zeros(block.shape[1], dtype)
    factors = np.zeros((block.shape[1], model.factors.shape[1]), dtype)
    mean[columns], factors[columns] = model.mean, model.factors
    return model._replace(mean=mean, factors=factors)


def _sample_of(observed: Array, rng: np.random.Generator) -> Array:
    """Choose some rows, with more where those show little of a column."""
    rows = spread(len(observed), _MOST_FITTED, rng)
    for column in np.flatnonzero(observed[rows].sum(axis=0) < _LEAST_OBSERVED):
        rows = np.union1d(rows, np.flatnonzero(observed[:, column])[:_LEAST_OBSERVED])
    return rows


def _at_enough_factors(
    block: Array, rank: int | None, tol: float | None, rounding: float, rng: np.random.Generator
) -> tuple[RowModel, float]:
    """Return what `_alternate` does, with as many factors as the goal needs."""
    length = block.shape[1]
    # With as many factors as entries in a row, any filling would fit.
    most = length // 2
    if rank is not None:
        most = min(rank + SPARE_FACTORS, max(rank, most), length - 1)
    most = max(most, 1)
    width = most if tol is None else min(_FIRST_FACTORS, most)
    mean_square = energy(np.nan_to_num(block)) / np.count_nonzero(~np.isnan(block))
    least = max(_LEAST_NOISE, (_ONLY_ROUNDING * rounding) ** 2) * mean_square
    enough, narrower = max(((tol or 0) / 2) ** 2 * mean_square, least), math.inf
    while True:
        found = _alternate(block, width, least, rng)
        noise = found[0].noise
        at_floor = rank is None and width >= _MANY_FACTORS and noise > _NO_BETTER * narrower
        if width == most or noise <= enough or at_floor:
            return _without_needless_factors(block, found, least, rng)
        width, narrower = min(2 * width, most), noise


def _alternate(
    block: Array, width: int, least_noise: float, rng: np.random.Generator
) -> tuple[RowModel, float]:
    """Return the model of the rows, and the inflation of the ridge that suits the columns."""
    tests = HeldOut(block, rng), HeldOut(block.T, rng)
    training = block.copy()
    tests[0].hide_in(training)
    tests[1].hide_in(training.T)
    model, across = _start(training, width, rng), 1.0
    for values in (training, block) if model.noise else ():
        count, testing = np.count_nonzero(~np.isnan(values)), False
        last_noise = last_error = math.inf
        for _ in range(_MOST_STEPS):
            model, error = tests[0].validated(model) if testing else (model, 0.0)
            by_rows = model.fit(values)
            turned = _for_transpose(model, by_rows.scores, model.noise, across)
            turned, error_across = tests[1].validated(turned) if testing else (turned, 0.0)
            by_columns, across = turned.fit(values.T), turned.inflation
            left_over = max(count - by_rows.freedom - by_columns.freedom, _LEAST_FREEDOM * count)
            seen = max(by_rows.misfit / left_over, by_columns.misfit / left_over, least_noise)
            noise = max(seen, model.noise / _FASTEST_FALL)
            model = _for_transpose(turned, by_columns.scores, noise, model.inflation)
            error = error + error_across if testing else math.inf
            if noise >= _FALLING * last_noise and error >= _IMPROVING * last_error:
                break
            # While the noise is being lowered by steps, the ridge is too large anyway.
            last_noise, last_error, testing = noise, error, values is training and noise == seen
    return model, across


def _without_needless_factors(
    block: Array, found: tuple[RowModel, float], least_noise: float, rng: np.random.Generator
) -> tuple[RowModel, float]:
    """Where the data have a clear rank, drop factors for as long as the fit stays as good.

    A needless factor can cancel the others on the observed entries, and show only in the gaps.
    """
    variances = row_energies(found[0].factors[:, :-1].T) / block.shape[1]
    rank = int(np.count_nonzero(variances > found[0].noise))
    if found[0].noise > _NEARLY_EXACT * variances.sum() or rank == len(variances):
        return found
    for width in range(rank - 1, 0, -1):
        narrower = _alternate(block, width, least_noise, rng)
        if _FALLING * narrower[0].noise > found[0].noise:
            break
        found = narrower
    return found


def _model(
    mean: Array, basis: Array, variances: Array, intercept: float, noise: float, inflation: float
) -> RowModel:
    """Return a model whose last factor is constant, for an ``intercept`` of that variance.

    No variance is let fall below the noise, so a factor that has faded can come back.
    """
    constant = np.full(len(basis), math.sqrt(intercept + noise))
    factors = np.column_stack([basis * np.sqrt(variances + noise), constant])
    return RowModel(mean, factors, noise, inflation)


def _start(block: Array, width: int, rng: np.random.Generator) -> RowModel:
    """Return the model of a block whose gaps are filled by a row's level plus a column's."""
    observed, values = ~np.isnan(block), np.nan_to_num(block)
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
    noise = 0.5 * energy(values) / share / block.size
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
