"""The result of ``svd``."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import map_blocks
from lazycur._results.base import Result
from lazycur._results.display import listing
from lazycur._results.factors import public
from lazycur._results.labelling import DatasetBuilder
from lazycur._results.layout import Layout
from lazycur._results.report import Report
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

    @cached_property
    def Vh(self) -> Any:
        """The right singular vectors, ``(rank, n)``: a NumPy array, or dask if on disk."""
        return public(self._factors.right, self.missing_columns).T

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vh))

    def _scores(self, rows: Any) -> Array:
        right = self._factors.right
        return np.asarray(sum(map_blocks(lambda part: rows[:, part] @ right[part].conj(), right)))

    def _layout(self) -> Layout:
        left, s, right = self._factors
        return Layout({"kind": "svd"}, ("U", left), ("Vh", right), {"s": s})

    def _add_factors(self, builder: DatasetBuilder) -> None:
        mode = builder.name("mode")
        builder.add_left("U", self.U, mode)
        builder.add("s", (mode,), self.s)
        builder.add_right("Vh", self.Vh, mode)

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("s", listing((f"{s:.4g}" for s in self.s), self.rank))]
