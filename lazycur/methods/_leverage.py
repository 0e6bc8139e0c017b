"""Leverage-score sampling."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from lazycur import cores
from lazycur._checks import check_choice, check_count
from lazycur._goal import Cost, Goal, Selection
from lazycur._linalg.dense import row_energies
from lazycur._linalg.qr import leverage_scores
from lazycur._linalg.tall import per_row
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._sketching.drawing import exactly, expected, until_distinct
from lazycur._sketching.passes import leading_svd
from lazycur.methods._base import Method

_SCHEMES = {"distinct": until_distinct, "exactly": exactly, "expected": expected}
_DEVIATIONS = 6  # Expected(c) exceeds its mean by this many about once in a billion runs


@dataclass(frozen=True)
class Leverage(Method):
    """Draws columns by their leverage scores, then rows by those of C; the scores take full passes.

    This is the relative-error CUR of Drineas, Mahoney and Muthukrishnan, and its core is the scaled
    intersection's. Departures: the scores come from subspace iteration, not from an exact SVD;
    the core is truncated at the rank; and by default the draws go on until they are distinct.

    Parameters
    ----------
    scheme : {"distinct", "exactly", "expected"}
        ``"exactly"`` is Exactly(c): c draws with replacement, so repeats leave fewer.
        ``"expected"`` is Expected(c): c on average. ``"distinct"`` draws until c are distinct.
    passes : int
        For the scores; at least 2.
    score_rank : int, optional
        The rank of the scores, where that is not the result's. The paper's core is not truncated,
        which is ``rank=n_columns`` with this set to the target rank.
    """

    scheme: Literal["distinct", "exactly", "expected"] = "distinct"
    passes: int = 4
    score_rank: int | None = None
    name: ClassVar[str] = "leverage"
    _own_core: ClassVar[cores.CoreMethod] = cores.Intersection()

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, tuple(_SCHEMES))
        check_count("passes", self.passes, least=2)
        check_count("score_rank", self.score_rank, optional=True)

    def _counts(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        if self.scheme != "expected":
            return goal.rows, goal.columns
        m, n = (int(c + _DEVIATIONS * (c**0.5 + 1)) for c in (goal.rows, goal.columns))
        return min(m, reader.shape[0]), min(n, reader.shape[1])

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        lines = reader.grid.cross_cost(*self._counts(reader, goal))
        return Cost.fixed(self.passes * reader.grid.size + lines)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        draw = _SCHEMES[self.scheme]
        leading = leading_svd(reader, self.score_rank or goal.first_rank, self.passes, rng)
        columns = draw(per_row(row_energies, leading.right), goal.columns, rng)
        C = reader.columns(columns.indices)
        rows = draw(leverage_scores(C), goal.rows, rng)
        skeleton = Skeleton(rows.indices, columns.indices, C, reader.rows(rows.indices))
        return Selection(skeleton, scales=(rows.scales, columns.scales))
