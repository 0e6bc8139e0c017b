"""The long factor, left unread: its rows are computed from the source's when they are asked for."""

import copy
from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np

from lazycur._linalg.columns import Moments
from lazycur._linalg.dense import double, norm
from lazycur._linalg.tall import Computed, Product, Tall, materialise
from lazycur._oracle.indices import distinct_positions, length, take
from lazycur._oracle.reader import Reader
from lazycur._results.factors import blanked
from lazycur._results.scoring import Scorer
from lazycur._types import Array, DType, Index
from lazycur.methods._passes.correction import with_ones
from lazycur.methods._passes.treatment import Described, Treatment, Variables

_TILE_BYTES = 32 << 20  # of the source, held at a time unless a chunk is larger
_TILES_PER_TASK = 8  # so that a dask task's overhead is small beside its read

#: Yields some whole rows tile by tile, with each tile's columns. It can be called again.
Tiles = Callable[[], Iterator[tuple[Index, Array]]]


class Projected:
    """``function(rows, tiles) * gains`` for whole rows of an upright source."""

    def __init__(
        self, reader: Reader, function: Callable[[Index, Tiles], Array], gains: Array, dtype: DType
    ) -> None:
        self._source = reader.unread_columns(slice(0, reader.shape[1]))
        self._grid, self._function, self._gains = reader.grid, function, gains
        self.shape, self.dtype = (reader.shape[0], len(gains)), dtype
        self._entries = min(_TILE_BYTES, reader.memory // 16) // dtype.itemsize
        rows, self._height = reader.grid.rows, self._entries // reader.shape[1]
        whole = rows.cuts[0].largest * (rows.size // rows.shape[0])  # splits no chunk
        self.stored_height = self.task_height = whole * max(
            1, _TILES_PER_TASK * self._height // whole
        )

    def times(self, gains: Array) -> "Projected":
        """Return the same with each column multiplied by a number."""
        scaled = copy.copy(self)
        scaled._gains = self._gains * gains
        return scaled

    def _tiles(self, rows: Index) -> Iterator[tuple[Index, Array]]:
        partition, width = self._grid.columns, self._entries // self._grid.rows.cost(rows)
        everything = slice(0, partition.size)
        for columns in (
            [everything] if width >= partition.size else partition.runs(everything, width)
        ):
            yield columns, self._source.block(rows, columns)

    def __getitem__(self, rows: Index) -> Array:
        distinct, order = distinct_positions(rows)
        out = np.empty((length(distinct), self.shape[1]), self.dtype)
        for run in self._grid.rows.runs(distinct, self._height) if out.size else ():
            some = take(distinct, run)
            out[run] = self._function(some, partial(self._tiles, some)) * self._gains
        return np.asarray(out[order])


def _described(
    treatment: Treatment, rows: Index, tiles: Iterator[tuple[Index, Array]], dtype: DType
) -> Described:
    """Return the moments of whole variables, given as rows, and the map that treats them."""
    moments = reduce(Moments.plus, (Moments.of(values.T) for _, values in tiles))
    treatment = treatment.of_variables(rows)
    return Described(treatment, moments, treatment.affine(moments, dtype, sparse=False), dtype)


def _of_samples(scorer: Scorer, rows: Index, tiles: Tiles) -> Array:
    return scorer.of_tiles(tiles())


def _treated_scores(
    treatment: Treatment, scorer: Scorer, rows: Index, tiles: Tiles, only_with_gaps: bool
) -> tuple[Described, Array]:
    """Treat whole variables by their own moments, and score them. Long ones are read twice."""
    first, dtype = next(tiles()), scorer.right.dtype
    again = partial(iter, [first]) if length(first[0]) == scorer.right.shape[0] else tiles
    described = treatment, moments, affine, _ = _described(treatment, rows, again(), dtype)
    if only_with_gaps and moments.counts.min() >= scorer.right.shape[0] - len(scorer.ignored):
        return described, np.zeros((length(rows), scorer.right.shape[1]), dtype)
    offsets = affine.offsets(treatment.means(moments)).astype(dtype)
    return described, scorer.of_tiles(
        (at, (affine(values.T) - offsets).T) for at, values in again()
    )


def _of_variables(treatment: Treatment, scorer: Scorer, rows: Index, tiles: Tiles) -> Array:
    if not treatment.changes:
        return scorer.of_tiles(tiles())
    scores = _treated_scores(treatment, scorer, rows, tiles, only_with_gaps=False)[1]
    return scores[:, :-1] if treatment.center else scores


def _statistics(treatment: Treatment, scorer: Scorer, rows: Index, tiles: Tiles) -> Array:
    """Return the means and divisors. A mean allows for the expected values of the gaps."""
    described, scores = _treated_scores(treatment, scorer, rows, tiles, only_with_gaps=True)
    statistics, factors = described.statistics, described.factors
    if treatment.center:
        levels = np.nan_to_num(scores[:, -1]) / (scorer.right.shape[0] - len(scorer.ignored)) ** 0.5
        statistics[:, 0] += np.divide(levels, factors, out=0 * levels, where=factors != 0)
    return statistics


def _preprocessing(variables: Variables, at: Index) -> Array:
    some = variables[at]
    return np.column_stack([some.treatment.means(some.moments), some.factors])


def unread_left(
    reader: Reader,
    variables: Variables | Treatment,
    s: Array,
    right: Tall,
    residual: float,
    ignored: Array,
) -> Projected:
    """Return the left vectors that go with some singular values and right vectors.

    ``variables`` describes the columns; where the rows are the variables, it is their treatment.
    The model leaves a ``residual`` energy, and knows nothing of the ``ignored`` columns.
    """
    scorer = _scorer(reader, variables, s, right, residual, ignored)
    function = (
        _of_samples if isinstance(variables, Variables) else partial(_of_variables, variables)
    )
    return Projected(reader, partial(function, scorer), 1 / s, reader.dtype)


def unread_statistics(
    reader: Reader, treatment: Treatment, s: Array, right: Tall, residual: float, ignored: Array
) -> Projected:
    """Return `Described.statistics` of the variables, which are the reader's rows."""
    scorer = _scorer(reader, treatment, s, right, residual, ignored)
    return Projected(
        reader, partial(_statistics, treatment, scorer), np.ones(2), double(reader.dtype)
    )


def _scorer(
    reader: Reader,
    variables: Variables | Treatment,
    s: Array,
    right: Tall,
    residual: float,
    ignored: Array,
) -> Scorer:
    (height, width), steps = reader.shape, None
    if isinstance(variables, Variables) and variables.treatment.changes:
        steps = Computed(variables.table, partial(_preprocessing, variables))
    if isinstance(variables, Treatment) and variables.center:
        # A variable with gaps is centred on the wrong mean, and a constant vector finds the rest.
        lengths = np.append(np.ones(len(s)), max(width - len(ignored), 1) ** -0.5)
        right, s = Product(with_ones(right, ignored), np.diag(lengths)), np.append(s, norm(s))
    right = materialise(blanked(right, ignored, 0), reader.allocate)
    return Scorer(steps, right, s / height**0.5, residual / (height * width), ignored)
