"""The first pass where one side is short: its Gram matrix, which gives the whole spectrum."""

import math
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import scipy.linalg

from lazycur._linalg.columns import without_gaps
from lazycur._linalg.dense import adjoint, double
from lazycur._linalg.sampling import spread
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._streaming.sweep import groups_per_panel, panels
from lazycur._streaming.width import Width
from lazycur._types import Array, Block, DType
from lazycur.methods._principal.matrix import TreatedMatrix
from lazycur.methods._principal.treatment import Surveyor

#: Up to this side, or so many times the width, the Gram matrix takes about as long as the sweep
#: and the Krylov passes that it saves. Only its cost for each entry grows with the side.
_SHORT_SIDE, _SIDE_PER_DIRECTION = 2500, 40
_COPIES = 6  # of the Gram matrix: the sum, those on their way, and the eigensolver's
#: Up to this side, double precision costs little beside reading.
_ALWAYS_DOUBLE = 512
#: Below this density a sparse product is faster than BLAS on rows that are made dense.
_SPARSE_PRODUCT = 0.04
_SLAB_ENTRIES = 1 << 21  # made dense, or converted, at a time
_BAND = 512  # rows of the Gram matrix at a time, so that little below the diagonal is held or sent
_FIRST_SHARE = 1 / 16  # the most of the matrix in the first panel, which gaps would waste
_ROWS_PER_SIDE = 2  # of a panel, so that what it sends back is smaller than itself


def gram_bytes(upright: Reader) -> int:
    """Return the memory that the Gram matrix of the rows needs."""
    return _COPIES * upright.shape[1] ** 2 * double(upright.dtype).itemsize


def is_short(upright: Reader, width: Width) -> bool:
    """Tell whether the rows are short enough for their Gram matrix."""
    longest = max(_SHORT_SIDE, _SIDE_PER_DIRECTION * width.first)
    return upright.shape[1] <= longest and gram_bytes(upright) <= upright.memory


def _panel_gram(dtype: DType, panel: Block) -> tuple[Array, ...]:
    """Return the Gram matrix in bands of rows, each from the diagonal on."""
    panel, (height, side) = without_gaps(panel), panel.shape
    edges = range(0, side, _BAND)
    if not isinstance(panel, np.ndarray):
        panel = panel.tocsr()
        if panel.nnz < _SPARSE_PRODUCT * height * side:
            columns = panel.astype(double(dtype)).tocsc()
            products = (columns[:, i : i + _BAND].conj().T @ columns[:, i:] for i in edges)
            return tuple(dense(product).astype(dtype, copy=False) for product in products)
    bands = tuple(np.zeros((min(_BAND, side - i), side - i), dtype) for i in edges)
    step = max(_BAND, _SLAB_ENTRIES // side)
    for start in range(0, height, step):
        slab = dense(panel[start : start + step]).astype(dtype, copy=False)
        for i, band in zip(edges, bands, strict=True):
            own = slab[:, i : i + _BAND]
            band[:, :_BAND] += adjoint(own) @ own
            band[:, _BAND:] += adjoint(own) @ slab[:, i + _BAND :]
    return bands


def gram_pass(reader: Surveyor, refined: bool, rng: np.random.Generator) -> Array | None:
    """Return the Gram matrix of the panels as treated, or None on meeting scattered gaps.

    If the vectors are to be ``refined`` by another pass, a panel's own precision is enough.
    """
    side, partition = reader.shape[1], reader.grid.rows
    everything = slice(0, side)
    step = groups_per_panel(reader, everything, _ROWS_PER_SIDE * side)
    # The first panel sets the origin for all, so it is spread out, where that costs no more.
    first = spread(partition.count, min(step, math.ceil(_FIRST_SHARE * partition.count)), rng)
    if reader.density < 1 or reader.grid.by_entry:
        first = np.arange(len(first))
    precision = reader.dtype if refined and side > _ALWAYS_DOUBLE else double(reader.dtype)
    reduce = partial(_panel_gram, precision)
    gram = np.zeros((side, side), double(reader.dtype))
    # The first is kept, since any gaps usually show there, and the sweep then wants it again.
    opening = Job(partition.members(first), everything, reduce, sparse=True)
    others = (replace(opening, rows=rows, cache=False) for rows in panels(reader, step, first))
    for _, bands in reader.map(chain([opening], others)):
        if reader.has_scattered_gaps:
            return None
        for i, band in zip(range(0, side, _BAND), bands, strict=True):
            gram[i : i + _BAND, i:] += band
    for i in range(_BAND, side, _BAND):
        gram[i:, i - _BAND : i] = adjoint(gram[i - _BAND : i, i:])
    return gram


def _make_up(gram: Array, matrix: TreatedMatrix) -> None:
    """Turn the Gram matrix of the panels as they were treated into that of B, in place."""
    survey, treatment = matrix.survey, matrix.treatment
    if not matrix.by_variable:
        if treatment.center:
            offsets = survey.applied.offsets(survey.moments.means) * (survey.moments.counts > 0)
            gram -= np.outer(survey.samples * offsets.conj(), offsets)
        gram *= matrix.rescaling
        gram *= matrix.rescaling[:, None]
    elif treatment.center:
        live = matrix.live(slice(0, len(gram))).real / np.sqrt(max(survey.samples, 1))
        gram -= np.outer(gram @ live, live)
        gram -= np.outer(live, live @ gram)


def leading_of_gram(gram: Array, matrix: TreatedMatrix, width: Width) -> tuple[Array, Array]:
    """Return B's leading singular values and conjugated right vectors. This uses up ``gram``."""
    _make_up(gram, matrix)
    side = len(gram)
    count = side if width.tol else min(side, width.first)
    values, vectors = scipy.linalg.eigh(
        gram.T, subset_by_index=(side - count, side - 1), overwrite_a=True, check_finite=False
    )
    s = np.sqrt(np.maximum(values[::-1], 0))
    count = min(count, width.needed(s, 0.0, matrix.reader.dtype))
    return s[:count], np.ascontiguousarray(vectors[:, ::-1][:, :count].conj(), matrix.reader.dtype)
