"""The long factor, left unread: its rows are computed from the source's when they are asked for."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from lazycur._linalg.columns import Moments
from lazycur._linalg.dense import double
from lazycur._oracle.indices import distinct_positions, length, take
from lazycur._oracle.reader import Reader
from lazycur._results.scoring import Scorer
from lazycur._types import Array, DType, Index
from lazycur.methods._passes.outcome import statistics_of
from lazycur.methods._passes.treatment import Treatment

_BAND_BYTES = 32 << 20  # of the source, held at a time unless a strip is larger
_BANDS_PER_TASK = 8  # so that a dask task's overhead is small beside its read


class Projected:
    """``function(rows, values) * gains`` for whole rows of an upright source."""

    def __init__(
        self, reader: Reader, function: Callable[[Index, Array], Array], gains: Array, dtype: DType
    ) -> None:
        self._source = reader.unread_columns(np.arange(reader.shape[1]))
        self._partition, self._function, self._gains = reader.grid.rows, function, gains
        self.shape, self.dtype = (reader.shape[0], len(gains)), dtype
        rows = self._partition
        self._band = min(_BAND_BYTES, reader.memory // 16) // (reader.shape[1] * dtype.itemsize)
        whole = rows.cuts[0].largest * (rows.size // rows.shape[0])  # splits no chunk
        self.stored_height = self.task_height = whole * max(
            1, _BANDS_PER_TASK * self._band // whole
        )

    def times(self, gains: Array) -> "Projected":
        """Return the same with each column multiplied by a number."""
        scaled = copy.copy(self)
        scaled._gains = self._gains * gains
        return scaled

    def __getitem__(self, rows: Index) -> Array:
        distinct, order = distinct_positions(rows)
        out = np.empty((length(distinct), self.shape[1]), self.dtype)
        for run in self._partition.runs(distinct, self._band) if out.size else ():
            band = take(distinct, run)
            out[run] = self._function(band, self._source[band]) * self._gains
        return np.asarray(out[order])


def treated_variables(treatment: Treatment, values: Array) -> Array:
    """Return whole variables, given as rows, each treated by its own moments. Gaps stay NaN."""
    moments = Moments.of(values.T)
    affine = treatment.affine(moments, values.dtype, sparse=False)
    treated = affine(values.T) - affine.offsets(treatment.means(moments)).astype(values.dtype)
    return np.asarray(treated.T)


def _of_samples(scorer: Scorer, rows: Index, values: Array) -> Array:
    return scorer(values)


def _of_variables(treatment: Treatment, scorer: Scorer, rows: Index, values: Array) -> Array:
    return scorer(treated_variables(treatment.of_variables(rows), values))


def _statistics(treatment: Treatment, rows: Index, values: Array) -> Array:
    return statistics_of(treatment, Moments.of(values.T), values.dtype)


def unread_left(
    reader: Reader,
    treatment: Treatment,
    moments: Moments | None,
    model: tuple[Array, Array],
    residual: float,
    ignored: Array,
) -> Projected:
    """Return the left vectors that go with a ``model``'s singular values and right vectors.

    ``moments`` are those of the columns where the rows are samples, and else None.
    """
    (s, right), (height, width) = model, reader.shape
    right = right.copy()
    right[ignored] = 0
    if moments is None:
        means, factors = np.zeros(width), np.ones(width)
    else:
        means, factors = treatment.means(moments), treatment.factors(moments, reader.dtype)
    scorer = Scorer(means, factors, right, s / height**0.5, residual / (height * width), ignored)
    function = partial(_of_variables, treatment) if moments is None else _of_samples
    return Projected(reader, partial(function, scorer), 1 / s, reader.dtype)


def unread_statistics(reader: Reader, treatment: Treatment) -> Projected:
    """Return `statistics_of` the variables, which are the reader's rows."""
    return Projected(reader, partial(_statistics, treatment), np.ones(2), double(reader.dtype))
