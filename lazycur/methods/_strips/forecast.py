"""How many more strips a search needs, and whether they would cost less than a pass.

A run must not depend on timing, so work is modelled from metadata. Only its ratios matter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Goal
from lazycur._linalg.dense import double
from lazycur._oracle.reader import Reader
from lazycur.methods._passes.tiling import tiling_for
from lazycur.methods._passes.width import Width

# Nanoseconds of one core.
_PER_CHUNK = 5e4  # finding, checking and placing it
_PER_ENTRY_READ, _PER_ENTRY_COMPUTED = 1.0, 5.0
_PER_MULTIPLY_ADD = 0.07
_PER_ROUND = 8e6  # the small factorisations and the interpreter
_PASS_PRODUCTS = 3  # with each entry, for each direction
_ROUND_PRODUCTS = 8  # with each entry of the two bases, for each direction

#: The most that a search may read before a pass, which reads it again.
_MOST_SHARE = 0.25
#: The same, where the pass finds the search's chunks in the cache.
_MOST_CACHED_SHARE = 0.4
#: The most work that a search may take, in passes, so that a run seldom costs two;
#: and the same where the goal is all but met, and giving up would save little.
_MOST_WORK, _MOST_WORK_WHEN_NEAR = 0.55, 0.7
_USUAL_ROUNDS = 3  # of a search that ends well
_FIELD_STRIPS = 10  # each way, that a real field needs at the least
#: A search goes on, whatever its prospects, while it has cost less than this share of a pass.
_NEGLIGIBLE = 0.05
#: The avoidable error falls as one over the number of independent lines. On real fields, whose
#: strips are evenly spread and not independent, it falls about as the square.
_FIELD_POWER = 2
_WEAK_SIGNAL_POWER = 1.5  # a weak signal shows suddenly, once the sample lifts it above the noise
#: Strips this much closer to the rank than the fit is to the matrix hold too few directions to show
#: any noise. So it is with clusters and smooth kernels, whose error then collapses all at once.
STARVED = 0.02
_COLLAPSE = 2.5  # a fall of the error in one round that no field with noise shows
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0
_MOST_GROWTH_BY_ENTRY = 4.0  # single lines are independent, so the forecast can be trusted further


class Point(NamedTuple):
    """Where a search stood after one round."""

    share: float  #: of the matrix, in its strips
    error: float
    target: float  #: the error that would do
    growth: float  #: how many times as many strips the goal seems to need
    floor: float  #: the least error that the strips themselves allow


def growth_for(error: float, best: float, within: float, by_entry: bool) -> float:
    """Return how many times as many strips would bring an error within a factor of the best."""
    if not 0 < best < 1 or within == 1:
        return math.inf
    noise_dominates = (1 - 1 / within) * (1 - best**2) < (within**2 - 1) * best**2
    if noise_dominates:  # then it is the energy missed, over that caught, that must fall
        excess = (error**2 - best**2) / (1 - error**2) / (within - 1) if error < 1 else math.inf
        return float(max(excess, 0) ** (1 / _WEAK_SIGNAL_POWER))
    # The logarithm follows the power law further from the goal than the error itself does.
    excess = max(math.log(error / best), 0) / math.log(within)
    return excess if by_entry else float(excess ** (1 / _FIELD_POWER))


class Economy(NamedTuple):
    """What a search costs beside a pass."""

    round_work: float  #: the algebra of one round, in passes
    most_share: float
    by_entry: bool

    @classmethod
    def of(cls, reader: Reader, goal: Goal) -> "Economy":
        """Work it out from the grid and the rank."""
        grid, width = reader.grid, Width(goal.rank, goal.tol).first
        per_entry = _PER_ENTRY_COMPUTED if reader.computed else _PER_ENTRY_READ
        per_entry += _PASS_PRODUCTS * width * _PER_MULTIPLY_ADD
        chunks = 0 if grid.by_entry else grid.rows.count * grid.columns.count
        one_pass = grid.size * per_entry + chunks * _PER_CHUNK
        one_round = _PER_ROUND + _ROUND_PRODUCTS * sum(grid.shape) * width**2 * _PER_MULTIPLY_ADD
        cached = reader.cache_room / grid.size
        return cls(
            one_round / one_pass, min(max(_MOST_SHARE, cached), _MOST_CACHED_SHARE), grid.by_entry
        )


def is_too_large_for_a_field(reader: Reader, goal: Goal) -> bool:
    """Tell whether no strip fits in memory, and a search of measured data would outgrow it too.

    A search holds a vector for each direction that it keeps, as long as all its strips are wide.
    """
    if goal.tol is not None or tiling_for(reader, goal).count == 1:
        return False
    lines = max(side.worst_cost(_FIELD_STRIPS) for side in reader.grid)
    held = lines * Width(goal.rank, goal.tol).first * double(reader.dtype).itemsize
    return held > reader.memory


def _by_trend(before: Point, last: Point) -> float:
    """Return the share at which the squared error, falling as it just has, would reach its target.

    That is about right where each strip finds a new cluster, and early on a smooth kernel.
    """
    fall = before.error**2 - last.error**2
    if fall <= 0:
        return math.inf
    return last.share + (last.error**2 - last.target**2) / fall * (last.share - before.share)


def _is_collapsing(points: Sequence[Point]) -> bool:
    last = points[-1]
    fell = any(_COLLAPSE * last.error <= earlier.error for earlier in points[-3:-1])
    return fell or last.floor < STARVED * last.error


def _needed_share(points: Sequence[Point]) -> float:
    """Forecast the share that the strips will make up when the goal is met."""
    last = points[-1]
    if _is_collapsing(points):
        trends = (_by_trend(earlier, last) for earlier in points[:-1])
        return min(trends, default=math.inf)
    return last.share * max(last.growth, 1)


def _least_next_share(share: float, economy: Economy) -> float:
    return max(_LEAST_GROWTH * share, min(share + economy.round_work, _MOST_GROWTH * share))


def _most_share(points: Sequence[Point], economy: Economy) -> float:
    """Return the most that the strips may make up, given the algebra so far."""
    if _is_collapsing(points) or points[-1].error < STARVED * points[0].error:
        return economy.most_share  # such a search is nearly sure to end well
    work = _MOST_WORK_WHEN_NEAR if points[-1].growth <= 1 else _MOST_WORK
    return min(economy.most_share, work - (len(points) + 1) * economy.round_work)


def next_share(points: Sequence[Point], economy: Economy, may_pass: bool) -> float:
    """Return the share that the strips should make up after the next round.

    A step reads at least as much as its algebra costs, lest small ones cost more than they save.
    """
    share = points[-1].share
    wanted = _needed_share(points) * (_LEAST_GROWTH if economy.by_entry else 1)
    most = (_MOST_GROWTH_BY_ENTRY if economy.by_entry else _MOST_GROWTH) * share
    if may_pass:
        most = min(most, max(_most_share(points, economy), _LEAST_GROWTH * share))
    return min(max(wanted, _least_next_share(share, economy)), most)


def is_worth_going_on(points: Sequence[Point], economy: Economy, step_share: float) -> bool:
    """Tell whether the search may yet end for less than a pass, if it next reads ``step_share``."""
    share = points[-1].share + step_share
    if share + (len(points) + 1) * economy.round_work <= _NEGLIGIBLE:
        return True
    if not _is_collapsing(points):
        share = max(share, _needed_share(points))
    return share <= _most_share(points, economy)


def growth_beyond_miniature(last: Point, met: bool) -> float:
    """Return how many times as many strips as its miniature has read a whole matrix would need."""
    if last.floor < STARVED**2 * last.error:  # so little of each strip starves even a field
        return 1.0 if met else _MOST_GROWTH
    # Only what is unread of the miniature can show an error, and in the whole nearly all is unread.
    growth = last.growth / math.sqrt(1 - min(last.share, 1) / 2)
    return max(growth, 1.0 if met else _LEAST_GROWTH)


def expected_share(strips_share: float, reader: Reader, economy: Economy | None) -> float:
    """Return the passes that a run will read, if its goal needs so large a share in strips."""
    tests = 2 * holdout_cost(reader.grid).usual / reader.grid.size
    if economy is not None:
        most = min(economy.most_share - tests, _MOST_WORK - _USUAL_ROUNDS * economy.round_work)
        if strips_share > max(most, _NEGLIGIBLE):
            return 1.0
    return min(strips_share + tests, 1.0)
