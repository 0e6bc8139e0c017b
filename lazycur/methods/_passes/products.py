"""The treated matrix B, upright, once its moments are known: products with it, a pass each."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine, without_gaps
from lazycur._linalg.dense import adjoint, double
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.tall import SideBySide, Tall, conjugated, store_rows
from lazycur._oracle.indices import as_array, length
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.factors import among
from lazycur._results.report import no_indices
from lazycur._types import Array, Block, Index
from lazycur.methods._passes.compression import residual_energy, times_adjoint
from lazycur.methods._passes.gap_tally import Gaps
from lazycur.methods._passes.tiling import (
    Tiling,
    groups_per_panel,
    panels,
    panels_per_run,
    returned_bytes,
)
from lazycur.methods._passes.treatment import Treatment, Variables

#: Rows of a panel for each vector, so that sending and adding its product costs little beside it.
_ROWS_PER_VECTOR = 8


class _Side(NamedTuple):
    """What a product needs to know of a panel's rows, or of its columns."""

    affine: Affine | None  #: the map of the entries, on the variables' side, if they are treated
    missing: Array  #: a mask
    #: B is the mapped entries less the outer product of the two sides' offsets.
    offsets: Array
    vectors: Array | None = None  #: to multiply by
    model: Array | None = None  #: a factor of the matrix whose distance from B is to be measured


class _PanelProducts(NamedTuple):
    down: Array  #: ``B X``
    across: Array  #: ``Y^H B``, before the offsets are taken off
    weights: Array  #: of the columns' offsets in that
    outside: float


def _treated(raw: Block, rows: _Side, columns: _Side) -> Block:
    """Map a panel's entries, with zeros for the rows and columns that are missing."""
    if rows.affine is not None:
        return _treated(raw.T, columns, rows).T
    if columns.affine is None:
        return without_gaps(raw)
    mapped = columns.affine(raw, overwrite=True)
    if not isinstance(mapped, np.ndarray):
        return without_gaps(mapped)
    mapped[rows.missing] = 0  # several times faster than looking for NaN
    if columns.missing.any():
        np.copyto(mapped, 0, where=columns.missing)
    return mapped


def _products(both: bool, columns: _Side, raw: Block, rows: _Side) -> _PanelProducts:
    """Return ``B X``, ``Y^H B`` and B's squared distance from a model, for those that are given.

    X and Y are the sides' vectors. If ``both``, Y is ``B X``, and it completes the model.
    """
    panel, x, y = _treated(raw, rows, columns), columns.vectors, rows.vectors
    down, across, weights, outside = no_indices(), no_indices(), no_indices(), 0.0
    if x is not None:
        down = np.asarray(panel @ x) - np.outer(rows.offsets, columns.offsets @ x)
        y = down if both else None
    if y is not None:
        across, weights = times_adjoint(y, panel), adjoint(y) @ rows.offsets
    if rows.model is not None and columns.model is not None:
        left = np.column_stack([rows.model, *([down] if both else []), rows.offsets])
        outside = residual_energy(panel, left, np.column_stack([columns.model, columns.offsets]).T)
    return _PanelProducts(down, across, weights, outside)


def _combine(values: Iterable[tuple[Array, ...]]) -> _PanelProducts:
    parts = map(_PanelProducts._make, values)
    down, across, weights, outside = next(parts)
    downs, total = [down], across.astype(double(across.dtype))
    for part in parts:
        downs.append(part.down)
        total += part.across
        weights, outside = weights + part.weights, outside + part.outside
    return _PanelProducts(np.concatenate(downs), total.astype(across.dtype), weights, outside)


class Products(NamedTuple):
    """What a Krylov step gives for orthonormal vectors V. M is B, or its transpose."""

    image: Tall  #: ``M V``
    back: Tall  #: ``M^H M V``
    outside: float  #: the energy of M outside the span of V and earlier vectors, if asked for


@dataclass(frozen=True)
class TreatedMatrix:
    """The upright matrix B. What is missing throughout counts as zero."""

    reader: Reader  #: upright, and filling any scattered gaps
    tiling: Tiling
    variables: Variables
    gaps: Gaps
    energy: float  #: the squared Frobenius norm, over the entries that were observed
    hold: bool  #: whether to keep the chunks for the next pass

    @property
    def treatment(self) -> Treatment:
        """What is done to the variables."""
        return self.variables.treatment

    @property
    def by_variable(self) -> bool:
        """Whether B's rows are the variables."""
        return self.tiling.transposed

    @property
    def missing_samples(self) -> Array:
        """The samples in which nothing was observed."""
        return self.gaps.missing_columns if self.by_variable else self.gaps.missing_rows

    @property
    def missing_variables(self) -> Array:
        """The variables in which nothing was observed."""
        return self.gaps.missing_rows if self.by_variable else self.gaps.missing_columns

    @property
    def samples(self) -> int:
        """The number of samples in which something was observed."""
        return self.reader.shape[self.by_variable] - len(self.missing_samples)

    @property
    def steps_flip(self) -> bool:
        """Whether `step` works on B's transpose, so that its vectors lie along the short side."""
        return self.tiling.count > 1 and self.reader.shape[0] < self.reader.shape[1]

    def step(self, vectors: Tall, earlier: LowRank | None, number: int) -> Products:
        """Multiply by M and then by its adjoint, in the passes from that ``number`` on.

        ``earlier`` is ``(M W, W)`` for the vectors W of earlier steps. If it is given, the step
        also measures the energy of M outside the span of W and the new vectors.
        """
        basis = conjugated(SideBySide([earlier.right, vectors])) if earlier else vectors
        self.reader.announce_pass(number)
        if self.tiling.count == 1:
            model = earlier and LowRank(earlier.left, basis)
            image, back, outside = self._pass(vectors, None, model, both=True)
            return Products(image, conjugated(back), outside)
        if self.steps_flip:
            image = self._pass(None, conjugated(vectors), None)[1]
        else:
            image = self._pass(vectors, None, None)[0]
        model = earlier and LowRank(SideBySide([earlier.left, image]), basis)
        self.reader.announce_pass(number + 1)
        if self.steps_flip:
            back, _, outside = self._pass(conjugated(image), None, model and model.T)
        else:
            _, back, outside = self._pass(None, image, model)
        return Products(image, conjugated(back), outside)

    def _side(self, axis: int, at: Index, vectors: Tall | None, model: LowRank | None) -> _Side:
        reader = self.reader
        missing = among(as_array(at), (self.gaps.missing_rows, self.gaps.missing_columns)[axis])
        parts = None if vectors is None else vectors[at], None if model is None else model[axis][at]
        if not self.treatment.changes:
            return _Side(None, missing, np.zeros(len(missing), reader.dtype), *parts)
        if axis == self.by_variable:
            return _Side(None, missing, (~missing).astype(reader.dtype), *parts)
        treatment, moments, _, _ = self.variables[at]
        affine = treatment.affine(moments, reader.dtype, reader.density < 1)
        offsets = affine.offsets(treatment.means(moments)).astype(reader.dtype)
        return _Side(affine, missing, offsets, *parts)

    def _pass(
        self, x: Tall | None, y: Tall | None, model: LowRank | None, both: bool = False
    ) -> tuple[Tall, Tall, float]:
        """Return ``B X``, ``B^T conj(Y)`` and B's squared distance from a model, in one pass."""
        reader, (height, width) = self.reader, self.reader.shape
        count, outside = next(v.shape[1] for v in (x, y) if v is not None), 0.0
        down = reader.allocate((height, 0 if x is None else count), reader.dtype)
        across = reader.allocate((width, count if both or y is not None else 0), reader.dtype)
        for columns in self.tiling.bands(reader):
            side = self._side(1, columns, x, model)
            step = groups_per_panel(reader, length(columns), count, _ROWS_PER_VECTOR * count)
            total = np.zeros((across.shape[1], length(columns)), double(reader.dtype))
            weights = np.zeros(len(total), double(reader.dtype))
            job = partial(
                Job,
                columns=columns,
                reduce=partial(_products, both, side),
                sparse=True,
                cache=self.hold,
                scratch=self.treatment.changes,
            )
            jobs = (
                job(rows, given=(self._side(0, rows, y, model),))
                for rows in panels(reader, step, no_indices())
            )
            apart = reader.combines(returned_bytes(reader, step, count))
            run = (
                panels_per_run(reader, step, count, reader.workers, self.tiling.count)
                if apart
                else 1
            )
            for done, values in reader.map_combined(jobs, run, _combine):
                if down.shape[1]:
                    down[done.rows] += values[0]
                if across.shape[1]:
                    total += values[1]
                    weights += values[2]
                outside += float(values[3])
                del values  # before the next panels are started
            for row, weight in zip(total, weights, strict=True):
                row -= weight * side.offsets
            store_rows(across, columns, total.T)
        return down, across, outside
