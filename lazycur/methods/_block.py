"""Block CUR."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from lazycur import cores
from lazycur._checks import check_choice, check_count
from lazycur._estimation.holdout import draw_holdout, group_energies, holdout_cost
from lazycur._goal import Cost, Diagnostics, Goal, Selection
from lazycur._linalg.dense import energy, row_energies
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import basis_of, leverage_scores
from lazycur._linalg.tall import Product, Tall, materialise, per_row
from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._skeleton.selection import canonical_core
from lazycur._sketching.drawing import (
    Drawn,
    aligned_cost,
    aligned_uniform,
    exactly,
    until_distinct,
)
from lazycur._sketching.passes import leading_svd
from lazycur.methods._base import Method

_PASSES_FOR_SCORES = 4
_BLOCKS_BY_ENTRY = 4  # to make up n_columns, where the source has no blocks of its own


@dataclass(frozen=True)
class Block(Method):
    """Draws rows uniformly, then whole blocks of columns by their block leverage scores.

    This is Algorithm 1 of Oswal, Jain, Xu and Eriksson. Enough blocks are drawn, with replacement,
    to make up ``n_columns``; so C holds whole blocks, and a repeat leaves fewer. The core is the
    scaled intersection's. Departures: the rows come from as few strips as hold them, repeats are
    merged, and the core is truncated at the rank.

    ``diagnostics`` has ``block_stable_rank`` (Definition 3) and ``coherence`` (Definition 4).
    With approximate scores, they are those of R and of C.

    Parameters
    ----------
    size : int, optional
        Consecutive columns in a block. By default the blocks are the source's chunks, or a quarter
        of ``n_columns`` where it has none.
    axis : {"columns", "rows"}
        Which side is drawn in blocks.
    scores : {"approximate", "exact"}
        From the rows drawn; or from the matrix's leading singular vectors, in four passes, with the
        rows drawn by leverage too (Corollary 1).
    trials : int
        Repeats the whole draw, and keeps the best on test entries.
    """

    size: int | None = None
    axis: Literal["columns", "rows"] = "columns"
    scores: Literal["approximate", "exact"] = "approximate"
    trials: int = 1
    name: ClassVar[str] = "block"
    _own_core: ClassVar[cores.CoreMethod] = cores.Intersection()

    def __post_init__(self) -> None:
        check_count("size", self.size, optional=True)
        check_choice("axis", self.axis, ("columns", "rows"))
        check_choice("scores", self.scores, ("approximate", "exact"))
        check_count("trials", self.trials)

    def _blocks(self, reader: Reader, goal: Goal) -> tuple[Partition, int]:
        """Return the blocks, and how many to draw."""
        blocks = reader.grid.columns
        if self.size is not None or reader.grid.by_entry:
            blocks = Partition(
                [blocks.size], [self.size or math.ceil(goal.columns / _BLOCKS_BY_ENTRY)]
            )
        return blocks, math.ceil(goal.columns / blocks.largest)

    def _counts(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        if self.axis == "rows":
            return replace(self, axis="columns")._counts(reader.T, goal.T)[::-1]
        blocks, draws = self._blocks(reader, goal)
        return goal.rows, blocks.worst_cost(draws)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        if self.axis == "rows":
            return replace(self, axis="columns")._cost(reader.T, goal.T)
        grid, (m, n), exact = reader.grid, reader.shape, self.scores == "exact"
        blocks, draws = self._blocks(reader, goal)
        strips = blocks.largest  # that one block can touch
        if blocks is grid.columns:
            strips = 1
        elif len(grid.columns.cuts) == 1:
            strips = min(
                strips,
                math.ceil((blocks.largest - 1) / int(grid.columns.sizes()[:-1].min(initial=n))) + 1,
            )
        rows = grid.rows.worst_cost(goal.rows) if exact else aligned_cost(grid.rows, goal.rows)
        once = rows * n + m * grid.columns.worst_cost(draws * strips)
        cost = Cost.fixed(self.trials * once + exact * _PASSES_FOR_SCORES * grid.size)
        return cost.plus(holdout_cost(grid)) if self.trials > 1 else cost

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        if self.axis == "rows":
            return replace(self, axis="columns")._select(reader.T, goal.T, rng).T
        exact = (
            leading_svd(reader, goal.first_rank, _PASSES_FOR_SCORES, rng)
            if self.scores == "exact"
            else None
        )
        if self.trials == 1:
            return self._trial(reader, goal, exact, rng)
        trials_cost = (
            replace(self, trials=1)._cost(reader, goal).least
            - (exact is not None) * _PASSES_FOR_SCORES * reader.grid.size
        )
        holdout = draw_holdout(reader.reserving(self.trials * trials_cost), rng)

        def error(trial: Selection) -> float:
            core, _ = canonical_core(trial.skeleton.intersection(), goal.rank, trial.scales)
            return float(
                holdout.sums(holdout.values - holdout.predict(trial.skeleton.with_core(core))).sum()
            )

        return min((self._trial(reader, goal, exact, rng) for _ in range(self.trials)), key=error)

    def _trial(
        self, reader: Reader, goal: Goal, exact: Singular | None, rng: np.random.Generator
    ) -> Selection:
        if exact is None:
            rows = Drawn(aligned_uniform(reader.grid.rows, goal.rows, rng), np.ones(goal.rows))
        else:
            rows = until_distinct(per_row(row_energies, exact.left), goal.rows, rng)
        R = reader.rows(rows.indices)
        vectors = materialise(
            Product(R, basis_of(R).mix) if exact is None else exact.right, reader.allocate
        )
        blocks, draws = self._blocks(reader, goal)
        drawn = exactly(group_energies(vectors, blocks), draws, rng)
        columns = as_array(blocks.members(drawn.indices))
        C = reader.columns(columns)
        leverage = (
            leverage_scores(C, goal.rank) if exact is None else per_row(row_energies, exact.left)
        )
        figures = {
            "block_stable_rank": _block_stable_rank(vectors, blocks),
            "coherence": float(leverage.max() / leverage.mean()) if leverage.any() else 1.0,
        }
        scales = rows.scales, np.repeat(drawn.scales, blocks.sizes(drawn.indices))
        return Selection(
            Skeleton(rows.indices, columns, C, R),
            diagnostics=Diagnostics(figures=figures),
            scales=scales,
        )


def _block_stable_rank(vectors: Tall, blocks: Partition) -> float:
    """Return the least stable rank of any block's part of the vectors, skipping empty parts."""
    if blocks.largest == 1:
        return 1.0
    parts = (vectors[blocks.members([block])] for block in range(blocks.count))
    return min(
        (energy(part) / float(np.linalg.norm(part, 2)) ** 2 for part in parts if energy(part)),
        default=1.0,
    )
