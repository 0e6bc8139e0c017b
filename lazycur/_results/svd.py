"""The result of ``svd``."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lazycur._linalg.dense import adjoint
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import map_blocks, materialise
from lazycur._results.base import Result
from lazycur._results.display import listing
from lazycur._results.factors import public
from lazycur._results.labelling import DatasetBuilder
from lazycur._results.layout import Layout
from lazycur._results.report import TRUSTED_CORRELATION, Report
from lazycur._results.scoring import to_coordinates
from lazycur._types import Array


class SVD(Result):
    """A truncated singular value decomposition, ``U @ diag(s) @ Vh``. It unpacks as those three.

    The sign rule: in each row of ``Vh``, the first entry whose magnitude reaches nine tenths of the
    largest is real and positive.
    """

    def __init__(self, factors: Singular, report: Report) -> None:
        super().__init__(factors.product(), report)
        self._factors = factors

    @cached_property
    def U(self) -> Any:
        """The left singular vectors, ``(m, rank)``: a NumPy array, or dask if on disk."""
        return public(self._factors.left, self.missing_rows)

    @property
    def s(self) -> Array:
        """The singular values, the largest first."""
        return self._factors.s

    @property
    def least_correlation(self) -> Array | None:
        """A 90% lower bound on each mode's correlation with the true one, ``(rank,)``.

        The true modes are those of the whole matrix, so a result that has settled has ones. After
        ``lazy=True``, a mode whose bound is low may be a mixture of its neighbours, even though the
        error of all together is near the best. It is None where the method cannot estimate it.
        """
        return None if self._report.trust is None else self._report.trust.least_correlation

    @property
    def s_interval(self) -> Array | None:
        """A 95% interval for each singular value of the whole matrix, ``(rank, 2)``.

        It has no width where the values have settled, and is None where the method cannot
        estimate it.
        """
        return None if self._report.trust is None else self._report.trust.s_interval

    @cached_property
    def Vh(self) -> Any:
        """The right singular vectors, ``(rank, n)``: a NumPy array, or dask if on disk."""
        return public(self._factors.right, self.missing_columns).T

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vh))

    def _scores(self, rows: Any) -> Array:
        def of_block(part: slice) -> Array:
            vectors = np.nan_to_num(self._factors.right[part])
            return np.vstack([rows[:, part] @ vectors.conj(), adjoint(vectors) @ vectors])

        both = np.asarray(sum(map_blocks(of_block, self._factors.right)))
        products, overlaps = np.vsplit(both, [rows.shape[0]])
        return np.asarray(products @ to_coordinates(overlaps))

    def _row_factors(self) -> Array:
        return np.asarray(
            np.asarray(materialise(self._factors.right)) * (self.s / self.shape[0] ** 0.5)
        )

    def _layout(self) -> Layout:
        left, s, right = self._factors
        trust = {} if self._report.trust is None else self._report.trust._asdict()
        return Layout({"kind": "svd"}, ("U", left), ("Vh", right), {"s": s, **trust})

    def _add_factors(self, builder: DatasetBuilder) -> None:
        mode = builder.name("mode")
        builder.add_left("U", self.U, mode)
        builder.add("s", (mode,), self.s)
        builder.add_right("Vh", self.Vh, mode)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [*super()._facts(), ("s", listing((f"{s:.4g}" for s in self.s), self.rank))]
        trust = self._report.trust
        if trust is None or trust.is_exact:
            return facts
        intervals = (f"{low:.3g} to {high:.3g}" for low, high in trust.s_interval)
        # Rounded down, as they are lower bounds.
        bounds = (f"{bound:.2f}" for bound in np.floor(100 * trust.least_correlation) / 100)
        doubtful = int(np.count_nonzero(trust.least_correlation < TRUSTED_CORRELATION))
        return [
            *facts,
            ("s, 95%", listing(intervals, self.rank)),
            ("correlation", f"with the true modes, at least {listing(bounds, self.rank)}"),
            (
                "modes",
                f"{doubtful} of {self.rank} may correlate by less than {TRUSTED_CORRELATION}; a "
                "smaller within= improves the bounds and the intervals",
            ),
        ]
