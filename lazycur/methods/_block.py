"""Block CUR."""

import math
from dataclasses import dataclass, replace
from functools import partial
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
    affordable_strips,
    exactly,
    spread_cost,
    spread_lines_paid,
    spread_uniform,
    until_distinct,
)
from lazycur._sketching.passes import leading_svd
from lazycur.methods._base import Method

_PASSES_FOR_SCORES = 4  # a sketch and one power step, which is ample for sampling probabilities
_BLOCKS_BY_ENTRY = 4  # to make up n_columns, where the source has no blocks of its own


@dataclass(frozen=True)
class Block(Method):
    """Draws rows uniformly, then whole blocks of columns by their block leverage scores.

    This is Algorithm 1 of Oswal, Jain, Xu and Eriksson. Enough blocks are drawn, with replacement,
    to make up ``n_columns``; so C holds whole blocks, and a repeat leaves fewer. The core is the
    scaled intersection's. Departures: the rows are distinct, repeated blocks are merged, and the
    core is truncated at the rank. On a chunked source the rows come from 2 k evenly spread strips,
    or as many as the ``budget`` pays for.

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

    def _entries(self, reader: Reader, goal: Goal, strips: int) -> int:
        """Return the most that the trials read, with their uniform rows in so many strips."""
        grid, (m, n) = reader.grid, reader.shape
        blocks, draws = self._blocks(reader, goal)
        strips = goal.rows if self.scores == "exact" else strips
        rows = spread_lines_paid(grid.rows, goal.rows, strips)
        columns = grid.columns.worst_cost(draws * _strips_touched(blocks, grid.columns))
        return self.trials * (rows * n + m * columns)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        if self.axis == "rows":
            return replace(self, axis="columns")._cost(reader.T, goal.T)
        cost = spread_cost(partial(self._entries, reader, goal), goal.first_rank)
        if self.scores == "exact":
            cost = cost.plus(Cost.fixed(_PASSES_FOR_SCORES * reader.grid.size))
        return cost.plus(holdout_cost(reader.grid)) if self.trials > 1 else cost

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        if self.axis == "rows":
            return replace(self, axis="columns")._select(reader.T, goal.T, rng).T
        rank, entries, exact = goal.first_rank, partial(self._entries, reader, goal), None
        if self.scores == "exact":
            exact = leading_svd(reader, rank, _PASSES_FOR_SCORES, rng)
        if self.trials == 1:
            return self._trial(reader, goal, exact, affordable_strips(entries, rank, reader), rng)
        holdout = draw_holdout(reader.reserving(entries(1)), rng)
        strips = affordable_strips(entries, rank, reader)

        def error(trial: Selection) -> float:
            core, _ = canonical_core(trial.skeleton.intersection(), goal.rank, trial.scales)
            predicted = holdout.predict(trial.skeleton.with_core(core))
            return float(holdout.sums(holdout.values - predicted).sum())

        trials = (self._trial(reader, goal, exact, strips, rng) for _ in range(self.trials))
        return min(trials, key=error)

    def _trial(
        self,
        reader: Reader,
        goal: Goal,
        exact: Singular | None,
        strips: int,
        rng: np.random.Generator,
    ) -> Selection:
        """Run Algorithm 1 once."""
        if exact is None:
            uniform = spread_uniform(reader.grid.rows, goal.rows, strips, rng)
            rows = Drawn(uniform, np.ones(goal.rows))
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


def _strips_touched(blocks: Partition, strips: Partition) -> int:
    """Return the most strips that one block can lie in."""
    if blocks is strips:
        return 1
    if len(strips.cuts) > 1:  # consecutive columns of an unfolded array may each be in their own
        return blocks.largest
    narrowest = int(strips.sizes()[:-1].min(initial=strips.size))
    return math.ceil((blocks.largest - 1) / narrowest) + 1


def _block_stable_rank(vectors: Tall, blocks: Partition) -> float:
    """Return the least stable rank of any block's part of the vectors, skipping empty parts."""
    if blocks.largest == 1:
        return 1.0
    parts = (vectors[blocks.members([block])] for block in range(blocks.count))
    return min(
        (energy(part) / float(np.linalg.norm(part, 2)) ** 2 for part in parts if energy(part)),
        default=1.0,
    )
