"""Adaptive sampling."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur import cores
from lazycur._checks import check_count
from lazycur._goal import Cost, Goal, Selection
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._sketching.drawing import Columns, add_adaptively
from lazycur.methods._base import Method


@dataclass(frozen=True)
class Adaptive(Method):
    """Draws columns, and then rows, by their squared residual norms: two passes for each round.

    This is the sampling of Deshpande and others, used on both sides as by Wang and Zhang, with
    their optimal core (one more pass). Departure: draws are without replacement.

    Parameters
    ----------
    rounds : int
        The first draws by the norms themselves, and each later one by what the earlier leave.
    """

    rounds: int = 2
    name: ClassVar[str] = "adaptive"
    _own_core: ClassVar[cores.CoreMethod] = cores.Projection()

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds)

    def _batches(self, count: int) -> list[int]:
        return [len(batch) for batch in np.array_split(range(count), self.rounds) if len(batch)]

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        grid, rows, columns = reader.grid, self._batches(goal.rows), self._batches(goal.columns)
        lines = [grid.cross_cost(n, 0) for n in rows] + [grid.cross_cost(0, n) for n in columns]
        return Cost.fixed(len(lines) * grid.size + sum(lines))

    def _draw(self, reader: Reader, count: int, rng: np.random.Generator) -> Columns:
        held = Columns.none(reader)
        for batch in self._batches(count):
            held = add_adaptively(reader, held, batch, rng)
        return held

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        columns, rows = self._draw(reader, goal.columns, rng), self._draw(reader.T, goal.rows, rng)
        return Selection(Skeleton(rows.indices, columns.indices, columns.values, rows.values))
