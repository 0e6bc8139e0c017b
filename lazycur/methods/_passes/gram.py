"""The first pass where one side is short: its Gram matrix, which gives the whole spectrum."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain

import numpy as np
import scipy.linalg
import scipy.sparse

from lazycur._goal import Goal
from lazycur._linalg.columns import has_gaps, observed_counts, without_gaps
from lazycur._linalg.dense import adjoint, block_energy, double
from lazycur._linalg.sampling import spread
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.report import no_indices
from lazycur._types import Array, Block, DType
from lazycur.methods._passes.gap_tally import GapReport, GapTally, no_entries
from lazycur.methods._passes.gaps import Filled, fill_gaps
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.surveyor import surveying
from lazycur.methods._passes.tiling import (
    STRIP_COPIES,
    Tiling,
    groups_per_panel,
    panels,
    panels_per_run,
    returned_bytes,
    strip_bytes,
)
from lazycur.methods._passes.treatment import Treatment, Variables
from lazycur.methods._passes.width import Width

#: Up to this side, or so many times the width, the Gram matrix takes about as long as the sweep
#: and the Krylov passes that it saves. Only its cost for each entry grows with the side.
_SHORT_SIDE, _SIDE_PER_DIRECTION = 2500, 40
_COPIES = 7  # of the Gram matrix: the sum, those on their way, and the eigensolver's
#: Up to this side, double precision costs little beside reading.
_ALWAYS_DOUBLE = 512
#: Below this density, a column's sparse products are faster than BLAS is on it made dense.
_THIN = 0.05
_SLAB_ENTRIES = 1 << 21  # made dense, or converted, at a time
_BAND = 512  # rows of the Gram matrix at a time, so that little below the diagonal is held or sent
_FIRST_SHARE = 1 / 16  # the most of the matrix in the first panel, which gaps would waste
_ROWS_PER_SIDE = 2  # of a panel, so that what it sends back is smaller than itself
#: Strips along the costlier axis are read only up to this size, as each is one job on one core.
_MOST_STRIP_BYTES = 256 << 20

Filler = Callable[[Block], Filled]


def gram_bytes(upright: Reader) -> int:
    """Return the memory that the Gram matrix of the rows needs."""
    return _COPIES * upright.shape[1] ** 2 * double(upright.dtype).itemsize


def is_short(upright: Reader, width: Width) -> bool:
    """Tell whether the rows are short enough for their Gram matrix."""
    longest = max(_SHORT_SIDE, _SIDE_PER_DIRECTION * width.first)
    return upright.shape[1] <= longest and gram_bytes(upright) <= upright.memory


def _thin_columns(panel: Block, density: float) -> Array:
    """Tell which columns are cheaper to multiply as sparse, given the whole matrix's density."""
    height, side = panel.shape
    if isinstance(panel, np.ndarray):
        return np.zeros(side, bool)
    shares = np.bincount(panel.tocsr().indices, minlength=side) / height
    # A panel that is emptier than the rest does not show where they are full.
    return np.asarray(shares + max(density - shares.mean(), 0) < _THIN)


def _first_gram(dtype: DType, density: float, fill: Filler, panel: Block) -> tuple[Array, ...]:
    return _panel_gram(dtype, _thin_columns(panel, density), fill, panel)


def _zero_filled(panel: Block) -> Filled:
    in_rows, in_columns = observed_counts(panel.T), observed_counts(panel)
    absent = panel.shape[0] * panel.shape[1] - int(in_rows.sum())
    return Filled(without_gaps(panel), in_rows == 0, in_columns == 0, 0.0, absent, None)


def _self_filled(width: Width, seed: int, panel: Block) -> Filled:
    return fill_gaps(panel, None, width, np.random.default_rng(seed))


def _panel_gram(dtype: DType, thin: Array, fill: Filler, panel: Block) -> tuple[Array, ...]:
    """Return the ``thin`` columns, the height, the gaps, the sums, and the Gram matrix's parts.

    The sums are the energy, and each column's total. The parts are the upper half, with the thin
    columns put last: thin by thin, thin by full, and then full by full in bands from the diagonal.
    """
    report, height = (
        GapReport(no_indices(), no_indices(), np.zeros(2), no_entries()),
        panel.shape[0],
    )
    if has_gaps(panel):
        filled = fill(panel)
        panel, report = filled.block, filled.report()
    panel = panel if isinstance(panel, np.ndarray) else panel.tocsr()
    full = panel[:, ~thin] if thin.any() else panel
    sparse, side = scipy.sparse.csr_array(panel[:, thin], dtype=dtype), full.shape[1]
    edges = range(0, side, _BAND)
    bands = [np.zeros((min(_BAND, side - i), side - i), dtype) for i in edges]
    mixed = np.zeros((sparse.shape[1], side), dtype)
    step = max(_BAND, _SLAB_ENTRIES // max(side, 1))
    for rows in (slice(start, start + step) for start in range(0, height, step)):
        slab = dense(full[rows]).astype(dtype, copy=False)
        if mixed.size:
            mixed += sparse[rows].conj().T @ slab
        for i, band in zip(edges, bands, strict=True):
            own = slab[:, i : i + _BAND]
            band[:, :_BAND] += adjoint(own) @ own
            band[:, _BAND:] += adjoint(own) @ slab[:, i + _BAND :]
    sums = np.append(block_energy(panel), np.ones(height, panel.dtype) @ panel)
    return thin, np.array(height), *report, sums, dense(sparse.conj().T @ sparse), mixed, *bands


def _combine(values: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
    heights, reports = [], []
    sums: list[Array] = []
    for thin, height, rows, columns, gap_sums, sample, *parts in values:  # noqa: B007 (thin is used below)
        heights.append(int(height))
        reports.append((rows, columns, gap_sums, sample))
        sums = (
            [a + b for a, b in zip(sums, parts, strict=True)]
            if sums
            else [a.astype(double(a.dtype)) for a in parts]
        )
    return thin, np.array(sum(heights)), *GapReport.stacked(reports, heights), *sums


class _GramSum:
    """Adds up the parts of `_panel_gram`."""

    def __init__(self, thin: Array, dtype: DType) -> None:
        self._thin, self._full = thin, int(np.count_nonzero(~thin))
        self._gram = np.zeros((len(thin),) * 2, dtype)

    def add(self, sparse: Array, mixed: Array, *bands: Array) -> None:
        gram, full = self._gram, self._full
        gram[full:, full:] += sparse
        gram[full:, :full] += mixed
        for i, band in zip(range(0, full, _BAND), bands, strict=True):
            gram[i : i + len(band), i:full] += band

    def finish(self) -> Array:
        """Return the whole matrix, in the columns' own order."""
        gram, full = self._gram, self._full
        gram[:full, full:] = adjoint(gram[full:, :full])
        for i in range(_BAND, full, _BAND):
            gram[i:full, i - _BAND : i] = adjoint(gram[i - _BAND : i, i:full])
        places = np.argsort(np.argsort(self._thin, kind="stable"))
        return gram[np.ix_(places, places)] if self._thin.any() else gram


def gram_step(upright: Reader) -> int:
    """Return the row groups in each panel."""
    side = upright.shape[1]
    return groups_per_panel(upright, side, 0, _ROWS_PER_SIDE * side)


def gram_pass(
    upright: Reader,
    tiling: Tiling,
    treatment: Treatment,
    width: Width,
    precision: DType,
    hold: bool,
    rng: np.random.Generator,
) -> tuple[Array, TreatedMatrix] | None:
    """Return the Gram matrix of the panels as treated, and the matrix.

    On scattered gaps it returns None, since a sweep fills those better. But if the budget leaves
    no sweep, each panel is filled from its own fit.
    """
    side, partition, step = upright.shape[1], upright.grid.rows, gram_step(upright)
    everything, gaps, sums = slice(0, side), GapTally(side), np.zeros(1 + side)
    may_give_up = hold or upright.remaining >= 2 * upright.grid.size
    fill = _zero_filled if may_give_up else partial(_self_filled, width, int(rng.integers(2**62)))
    variables = Variables.blank(treatment, upright.shape[not tiling.transposed], upright)
    # The first panel sets the origin for all, so it is spread out, where that costs no more.
    first = spread(partition.count, min(step, math.ceil(_FIRST_SHARE * partition.count)), rng)
    if upright.density < 1 or upright.grid.by_entry:
        first = np.arange(len(first))
    with surveying(upright, everything, variables, tiling.transposed) as reader:
        # It is kept, since any gaps usually show there, and the sweep then wants it again.
        reduce = partial(_first_gram, precision, reader.density, fill)
        (opening,) = reader.map([Job(partition.members(first), everything, reduce, sparse=True)])
        thin = opening[1][0]
        total = _GramSum(thin, double(precision))
        reduce = partial(_panel_gram, precision, thin, fill)
        jobs = (
            Job(rows, everything, reduce, sparse=True, cache=hold)
            for rows in panels(reader, step, first)
        )
        apart = reader.combines(returned_bytes(reader, step, side))
        rest = reader.map_combined(
            jobs, panels_per_run(reader, step, side, reader.workers) if apart else 1, _combine
        )
        answers = chain([opening], rest)
        for job, (_, _, rows, columns, gap_sums, sample, part_sums, *parts) in answers:
            gaps.add(job.rows, (rows, columns, gap_sums, sample))
            all_cached = job is opening[0] and reader.remaining + reader.cached >= reader.grid.size
            if gaps.scattered and (may_give_up or all_cached):
                return None
            total.add(*parts)
            sums = sums + part_sums
    gram, found = total.finish(), gaps.total()
    observed = float(sums[0].real) - found.imputed
    if treatment.changes:
        observed = variables.energy()
        if found.count and not tiling.transposed:
            samples = found.shape[0] - len(found.missing_rows)
            observed += _allow_for_gaps(variables, sums[1:] / samples)
    elif precision == gram.dtype:
        observed = float(gram.trace().real) - found.imputed
    return gram, TreatedMatrix(upright, tiling, variables, found, observed, hold)


def _allow_for_gaps(variables: Variables, offsets: Array) -> float:
    """Move the means to those of the filled panels, whose own means were ``offsets``."""
    everything = slice(0, len(offsets))
    _, moments, applied, _ = variables[everything]
    steps = np.divide(offsets, applied.factors, out=0 * moments.means, where=applied.factors != 0)
    return variables.move_means(everything, applied.origins + steps)


def gram_precision(upright: Reader, refined: bool) -> DType:
    """Return the type to multiply in. Single will do if another pass is to refine the vectors."""
    single_pays = refined and upright.shape[1] > _ALWAYS_DOUBLE
    return upright.dtype if single_pays else double(upright.dtype)


def _correct(gram: Array, matrix: TreatedMatrix) -> None:
    """Turn the Gram matrix of the panels as they were treated into that of B, in place."""
    if not matrix.by_variable:
        variables = matrix.variables[slice(0, len(gram))]
        if matrix.treatment.center:
            gram -= np.outer(matrix.samples * variables.offsets.conj(), variables.offsets)
        gram *= variables.rescaling
        gram *= variables.rescaling[:, None]
    elif matrix.treatment.center:
        live = np.full(len(gram), 1 / np.sqrt(max(matrix.samples, 1)))
        live[matrix.missing_samples] = 0
        gram -= np.outer(gram @ live, live)
        gram -= np.outer(live, live @ gram)


def leading_of_gram(
    gram: Array, matrix: TreatedMatrix, precision: DType, width: Width
) -> tuple[Array, Array, float]:
    """Return B's leading singular values, conjugated right vectors and energy; use up ``gram``."""
    _correct(gram, matrix)
    side, total = len(gram), float(gram.trace().real) if matrix.gaps.count else matrix.energy
    count = side if width.tol else min(side, width.first)
    values, vectors = scipy.linalg.eigh(
        gram.T.astype(precision, copy=False),
        subset_by_index=(side - count, side - 1),
        overwrite_a=True,
        check_finite=False,
    )
    s = np.sqrt(np.maximum(values[::-1].astype(float), 0))
    count = min(count, width.needed(s, 0.0, matrix.reader.dtype))
    vectors = np.ascontiguousarray(vectors[:, ::-1][:, :count].conj(), matrix.reader.dtype)
    return s[:count], vectors, total


def gram_side(reader: Reader, goal: Goal, passes: int | None, for_pca: bool) -> bool | None:
    """Tell whether a Gram matrix can be summed over variables or samples, or None if neither.

    It gives only one factor, so there must be a second pass, or no need for the other.
    """
    wide, width = reader.shape[0] < reader.shape[1], Width(goal.rank, goal.tol)
    sizes = strip_bytes(reader), strip_bytes(reader.T)
    room = min(reader.memory / STRIP_COPIES, max(_MOST_STRIP_BYTES, min(sizes)))
    twice = passes != 1 and reader.remaining >= 2 * reader.grid.size
    for by_variable in (wide, not wide):
        once_will_do = goal.lazy or (for_pca and not by_variable)
        fits = sizes[by_variable] <= room and is_short(reader.T if by_variable else reader, width)
        if fits and (twice or once_will_do):
            return by_variable
    return None
