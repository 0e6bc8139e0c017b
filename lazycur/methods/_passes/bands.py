"""A pass by tiles: each band of columns is swept, and the bands are merged as panels are.

This is the hierarchical SVD of Iwen and Ong (2016), with two levels. Only one band's right factor
is held at a time; the whole right factor is stored band by band, on disk if it is long.
"""

import math
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import without_gaps
from lazycur._linalg.dense import energy
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.qr import gram
from lazycur._linalg.tall import (
    Mapped,
    Product,
    SideBySide,
    Tall,
    WritableTall,
    inner,
    materialise,
    some_columns,
)
from lazycur._oracle.indices import as_array, length, take
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._types import Array, Index
from lazycur.methods._passes.gap_tally import Gaps
from lazycur.methods._passes.merging import LeftFactor, Merger
from lazycur.methods._passes.sweep import Swept
from lazycur.methods._passes.tiling import Tiling
from lazycur.methods._passes.width import Width

#: Columns from which the error of a pass by tiles is corrected; the correction is small already.
PROBES = 32
_STANDARD_ERRORS = 3  # more than a normal 95%, as the terms are skewed
_DEPENDENT = 1e-10  # of the largest eigenvalue, below which normal equations have no digits left


class BandMerger:
    """The bands that have been swept so far."""

    def __init__(self, upright: Reader, tiling: Tiling, width: Width) -> None:
        self._reader, self._tiling = upright, tiling
        self._merger = Merger(width, upright.allocate)
        self._right = LeftFactor(upright.shape[1], upright.dtype, upright.allocate)
        self._gaps = Gaps((upright.shape[0], 0), no_indices(), no_indices())
        self._kept: list[Array] = []
        self._kept_values: list[Tall] = []
        self._probed: list[Array] = []
        self._left_out: list[Tall] = []
        self._rounding: list[Array] = []

    def add(self, columns: Index, band: Swept, probes: Array) -> None:
        """Take in a band, which has kept its columns at ``probes`` too."""
        self._right.store(columns, np.asarray(band.right))
        self._kept.append(as_array(take(columns, band.kept)))
        self._kept_values.append(some_columns(band.kept_values, slice(0, len(band.kept))))
        self._probe(columns, band, probes)
        directions = materialise(Product(band.left, np.diag(band.s)), self._reader.allocate)
        imputed = self._fill_rows(directions, band.gaps.missing_rows)
        self._gaps = self._gaps.beside(band.gaps, columns, imputed)
        self._merger.add(directions, band.discarded, length(columns))

    def _probe(self, columns: Index, band: Swept, probes: Array) -> None:
        values = some_columns(band.kept_values, slice(len(band.kept), None))
        kept = band.right[probes] * band.s
        difference = Product(
            SideBySide([values, band.left]), np.vstack([np.eye(len(probes)), -kept.T])
        )
        left_out = materialise(Mapped(difference, without_gaps), self._reader.allocate)
        self._probed.append(as_array(take(columns, probes)))
        self._left_out.append(left_out)
        self._rounding.append((inner(left_out, band.left) * kept).sum(axis=1).real)

    def _fill_rows(self, directions: WritableTall, missing: Array) -> float:
        """Predict rows that are missing in this band alone, or in all those before it alone.

        Return the energy of what was filled in.
        """
        before = self._gaps.missing_rows
        if not directions.shape[1] or np.array_equal(missing, before):
            return 0.0
        merged, ridge = self._merger.merged(), self._merger.discarded / directions.shape[0]
        if merged is None or not merged.shape[1]:
            return 0.0
        here, there = np.setdiff1d(missing, before), np.setdiff1d(before, missing)
        new = _predicted(merged, directions, here, ridge)
        old = _predicted(directions, merged, there, ridge)
        directions[here], merged[there] = new, old
        return energy(new) + energy(old)

    @property
    def probes(self) -> "Probes":
        """What the bands' sweeps left of some columns."""
        columns, rounding = np.concatenate(self._probed), np.concatenate(self._rounding)
        return Probes(columns, SideBySide(self._left_out), rounding, self._reader.shape[1])

    def finish(self) -> Swept:
        """Return the SVD of all the bands."""
        mixes, s, left = self._merger.finish()
        right = self._right.mixed(self._tiling.bands(self._reader), mixes)
        kept, values = np.concatenate(self._kept), SideBySide(self._kept_values)
        return Swept(left, s, right, self._merger.discarded, kept, values, self._gaps)


def _predicted(known: Tall, partial: Tall, rows: Array, ridge: float) -> Array:
    """Return the ``rows`` that ``partial`` lacks, by ridge regression on ``known`` in the others.

    Both are zero in the rows that they lack.
    """
    given = known[rows]
    normal = gram(known) - gram(given) + ridge * np.eye(known.shape[1])
    coefficients = np.linalg.pinv(normal, _DEPENDENT, hermitian=True) @ inner(known, partial)
    return np.asarray(given @ coefficients, partial.dtype)


class Probes(NamedTuple):
    """Some evenly spread columns of E, the part of the matrix that the bands' sweeps left out.

    With one band, E is orthogonal to the result F, so squared errors add. With several it is only
    nearly so, and the squared error has the further term ``-2 Re <E, F>``.
    """

    columns: Array
    left_out: Tall
    #: Their products with what the sweeps kept of them. Only rounding and gaps make those not zero.
    rounding: Array
    size: int  #: the matrix's columns

    def rescaled(self, factors: Array) -> "Probes":
        """Return the same with each column multiplied by a number."""
        left_out = Product(self.left_out, np.diag(factors))
        return self._replace(left_out=left_out, rounding=self.rounding * factors**2)

    def cross_term(self, result: LowRank) -> tuple[float, float]:
        """Estimate that term, and how far the estimate may be off."""
        products = inner(self.left_out, result.left) * result.right[self.columns]
        terms = -2 * self.size * (products.sum(axis=1).real - self.rounding)
        doubt = _STANDARD_ERRORS * terms.std() / math.sqrt(len(terms))
        return float(terms.mean()), float(doubt + abs(terms.mean()))
