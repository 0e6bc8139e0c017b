"""Forecasting what the default will read, by running its search on a miniature of the matrix.

How many strips a fit needs depends on the data, and hardly on how long the strips are.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Goal
from lazycur._linalg.sampling import spread
from lazycur._oracle.oracle import oracle_of
from lazycur._oracle.reader import Reader
from lazycur._oracle.reads import Reads
from lazycur._oracle.sources.miniature import Miniature
from lazycur._run.arguments import Resources
from lazycur._run.run import running
from lazycur.methods._strips.forecast import NEGLIGIBLE, Limit
from lazycur.methods._strips.search import Search

_SHARE = 0.03
_LEAST_GROUPS = 2  # each way, to tell a strip from the rest


class Forecast(NamedTuple):
    """The passes that a run is likely to read, and what it cost to find that out."""

    share: float
    probed: Reads


def _counts(reader: Reader) -> tuple[int, int]:
    """Return the row groups and column groups of the miniature."""
    rows, columns = reader.grid.rows.count, reader.grid.columns.count
    chunks, fewer = _SHARE * rows * columns, min(rows, columns)
    short = min(fewer, max(_LEAST_GROUPS, round(math.sqrt(_SHARE) * fewer)))
    long = min(max(rows, columns), max(_LEAST_GROUPS, int(chunks / short)))
    return (short, long) if rows <= columns else (long, short)


def forecast(resources: Resources, reader: Reader, goal: Goal, limit: Limit | None) -> Forecast:
    """Search a miniature of the matrix that ``reader`` plans for."""
    oracle, rng = resources.oracle, np.random.default_rng(0)
    groups = (
        spread(side.count, n, rng) for side, n in zip(reader.grid, _counts(reader), strict=True)
    )
    source = Miniature(oracle._source, *groups)
    small = Resources(oracle_of(source, oracle._ledger), math.inf, resources.memory, None)
    most = min(source.grid.shape)
    goal = replace(goal, rank=goal.rank and min(goal.rank, most), skeleton=False)

    def search(miniature: Reader, rng: np.random.Generator) -> float:
        return Search(miniature, goal, rng).forecast(reader.grid)

    with running(small, 1.0, False, rescaling=True) as run:
        share = run.attempt(search)
        probed = replace(run.session.reads, pass_bytes=oracle._source.pass_bytes)
    total = share + 2 * holdout_cost(reader.grid).usual / reader.grid.size
    ends_with_a_pass = limit is not None and share > NEGLIGIBLE and total > min(limit)
    return Forecast(1.0 if ends_with_a_pass else min(total, 1.0), probed)
