"""A pass by tiles: each band of columns is swept, and the bands are merged as panels are.

This is the hierarchical SVD of Iwen and Ong (2016), with two levels. Only one band's right factor
is held at a time; the whole right factor is stored band by band, on disk if it is long.
"""

import math

import numpy as np

from lazycur._linalg.dense import energy
from lazycur._linalg.qr import gram
from lazycur._linalg.tall import Product, SideBySide, Tall, WritableTall, inner, materialise
from lazycur._oracle.indices import as_array, length, take
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._types import Array, Index
from lazycur.methods._passes.gaps import Gaps
from lazycur.methods._passes.merging import LeftFactor, Merger
from lazycur.methods._passes.sweep import Swept
from lazycur.methods._passes.tiling import Tiling
from lazycur.methods._passes.width import Width

_DEPENDENT = 1e-10  # of the largest eigenvalue, below which normal equations have no digits left


class BandMerger:
    """The bands that have been swept so far."""

    def __init__(self, upright: Reader, tiling: Tiling, width: Width) -> None:
        self._reader, self._tiling = upright, tiling
        self._merger = Merger(width, upright.allocate)
        self._right = LeftFactor(upright.shape[1], upright.dtype, upright.allocate)
        self._gaps = Gaps((upright.shape[0], 0), np.arange(0), no_indices())
        self._kept: list[Array] = []
        self._kept_values: list[Tall] = []
        #: The energy that the bands left out, and about the most of it along any one direction.
        self.within_bands = self.along_one = 0.0

    def add(self, columns: Index, band: Swept) -> None:
        """Take in a band."""
        self._right.store(columns, np.asarray(band.right))
        self._kept.append(as_array(take(columns, band.kept)))
        self._kept_values.append(band.kept_values)
        self.within_bands += band.discarded
        self.along_one += min(band.discarded, energy(band.s[-1:]))
        directions = materialise(Product(band.left, np.diag(band.s)), self._reader.allocate)
        imputed = self._fill_rows(directions, band.gaps.missing_rows)
        self._gaps = self._gaps.beside(band.gaps, columns, imputed)
        self._merger.add(directions, band.discarded, length(columns))

    def _fill_rows(self, directions: WritableTall, missing: Array) -> float:
        """Predict rows that are missing in this band alone, or in all those before it alone.

        Return the energy of what was filled in.
        """
        before = self._gaps.missing_rows
        if not directions.shape[1] or np.array_equal(missing, before):
            return 0.0
        merged, ridge = self._merger.merged(), self.within_bands / directions.shape[0]
        if merged is None or not merged.shape[1]:
            return 0.0
        here, there = np.setdiff1d(missing, before), np.setdiff1d(before, missing)
        new = _predicted(merged, directions, here, ridge)
        old = _predicted(directions, merged, there, ridge)
        directions[here], merged[there] = new, old
        return energy(new) + energy(old)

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


def cross_term(along_one: float, rank: int, misfit: float) -> float:
    """Return a bound on how far two squared errors are from adding up.

    One is what a sweep left out, with at most ``along_one`` in any direction. The other is the
    ``misfit`` of a matrix of some rank to the sweep's model. The bound is Cauchy and Schwarz's.
    """
    return 2 * math.sqrt(rank * along_one * misfit)
