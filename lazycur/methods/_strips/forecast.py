"""How many more strips a search needs, and whether they would cost less than a pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

#: A search goes on, whatever its prospects, while it has read less than this share of a pass.
NEGLIGIBLE = 0.05
#: The avoidable error falls as one over the number of independent lines. On real fields, whose
#: strips are evenly spread and not independent, it falls about as the square.
_FIELD_POWER = 2
#: If the strips' own best error is below this share of the fit's error, they hold too few
#: directions so far. So it is with clusters and smooth kernels, whose error then falls all at once.
_STARVED = 0.1
_COLLAPSE = 2.5  # a fall of the error, within two rounds, that no field with noise shows
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0


class Limit(NamedTuple):
    """How far a search may go before a pass takes over."""

    share: float  #: of the matrix
    forecast: float  #: it also gives up once it expects to need more than this share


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
        # A weak signal shows suddenly, once the sample lifts it above the noise, as in a field.
        return float(max(excess, 0) ** (1 / _FIELD_POWER))
    # The logarithm follows the power law further from the goal than the error itself does.
    excess = max(math.log(error / best), 0) / math.log(within)
    return excess if by_entry else float(excess ** (1 / _FIELD_POWER))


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
    return fell or last.floor < _STARVED * last.error


def _needed_share(points: Sequence[Point]) -> float:
    """Forecast the share that the strips will make up when the goal is met."""
    last = points[-1]
    if _is_collapsing(points):
        trends = (_by_trend(earlier, last) for earlier in points[:-1])
        return min(trends, default=math.inf)
    return last.share * max(last.growth, 1)


def next_share(points: Sequence[Point], limit: float) -> float:
    """Return the share that the strips should make up after the next round."""
    share = points[-1].share
    return max(min(_needed_share(points), _MOST_GROWTH * share, limit), _LEAST_GROWTH * share)


def is_worth_going_on(points: Sequence[Point], limit: Limit, step_share: float) -> bool:
    """Tell whether the search may yet end within its limit, if it next reads ``step_share``."""
    share = points[-1].share + step_share
    # Between two collapses, clusters and smooth kernels look like noise, and the forecast errs.
    collapses = any(_is_collapsing(points[: count + 1]) for count in range(len(points)))
    trusted = share > NEGLIGIBLE and not collapses
    return share <= limit.share and not (trusted and _needed_share(points) > limit.forecast)


def growth_beyond_miniature(last: Point, met: bool) -> float:
    """Return how many times as many strips as its miniature has read a whole matrix would need."""
    if last.floor < _STARVED**2 * last.error:  # so little of each strip starves even a field
        return 1.0 if met else _MOST_GROWTH
    # Only what is unread of the miniature can show an error, and in the whole nearly all is unread.
    growth = last.growth / math.sqrt(1 - min(last.share, 1) / 2)
    return max(growth, 1.0 if met else _LEAST_GROWTH)
