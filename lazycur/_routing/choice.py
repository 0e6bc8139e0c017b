"""Which method runs, and why. The table in docs/methods.md follows this file line by line.

Everything here is worked out from metadata, never from timing, so a run can be repeated exactly.
"""

import math
from dataclasses import replace

from lazycur._goal import Goal
from lazycur._linalg.dense import double
from lazycur._oracle.reader import Reader
from lazycur._routing.handover import Handover, Route
from lazycur.methods import Auto, Cross, Method, OnePass, RPCholesky, Strips
from lazycur.methods._passes.gram import gram_side
from lazycur.methods._passes.lazy import LazyCUR, LazySVD
from lazycur.methods._passes.method import Principal
from lazycur.methods._passes.sampling import USUAL_STRIPS, Axis, sampled_axis
from lazycur.methods._passes.tiling import fits_whole, tiling_for
from lazycur.methods._passes.width import Width
from lazycur.methods._strips.forecast import Limit
from lazycur.methods._strips.method import LimitedStrips

# Interpolation is the cheapest way to a tolerance, unless that is near a floor of noise.
_LOOSEST_FOR_FORMULAS, _LOOSEST_FOR_DATA = 1e-2, 1e-6
_SMALL_ARRAY = 1 << 18  # entries; their exact SVD takes as long as two rounds of a search
#: The share that a search may read before a pass reads it again, and if the cache spares that.
#: A cheap source has the lower limits, since the search's algebra costs more than its reading.
_CHEAP_LIMITS, _EXPENSIVE_LIMITS = (0.25, 0.4), (0.5, 1.0)


def choose(reader: Reader, goal: Goal, asked: Method, plain_array: bool = False) -> Route:
    """Return the route for a request. A ``plain_array`` is one whose reads nobody counts."""
    if isinstance(asked, Principal):
        return _settled_svd(reader, goal, asked)
    if not isinstance(asked, Auto):
        why = f"method={asked.name!r} was asked for."
        if isinstance(asked, OnePass):
            return _one_pass(reader, goal, why)
        return Route(asked._resolve(reader, goal), why)

    small = reader.grid.size <= min(_SMALL_ARRAY, reader.remaining) and fits_whole(reader)
    if plain_array and small and not (goal.skeleton or goal.tol):
        return Route(OnePass(), "The array is so small that its exact SVD is the quickest.")
    otherwise, eager = _strips_or_pass(reader, goal), replace(goal, lazy=False)
    if reader.psd and goal.n_rows in (None, goal.n_columns):
        return Route(
            Handover(RPCholesky()._resolve(reader, eager), otherwise, worst_error=math.inf),
            "The matrix is declared positive semidefinite, so its diagonal can guide the pivots.",
        )
    loosest = _LOOSEST_FOR_FORMULAS if reader.computed else _LOOSEST_FOR_DATA
    tight = goal.tol is not None and goal.tol <= loosest
    free_choice = not (goal.n_rows or goal.n_columns or reader.symmetric)
    if tight and reader.grid.by_entry and free_choice:
        return Route(
            Handover(Cross()._resolve(reader, eager), otherwise, _LOOSEST_FOR_FORMULAS),
            "The tolerance is tight and entries can be read singly, which suits interpolation.",
        )
    return otherwise


def _strips_or_pass(reader: Reader, goal: Goal) -> Route:
    """Sample wherever that may read less than a pass, or where no pass can be made."""
    size, limit = reader.grid.size, sampling_limit(reader)
    strips, a_pass = Strips()._cost(reader, goal), _one_pass(reader, goal, "So one pass was made.")
    whole = a_pass.method._cost(reader, goal)
    if strips.least >= size:
        return _one_pass(reader, goal, "The fewest strips that give an answer cost a pass.")
    if whole.memory > reader.memory or whole.least > reader.remaining:
        if strips.least > whole.least:
            return _one_pass(reader, goal, "Strips both ways would read more.")
        lack = "memory" if whole.memory > reader.memory else "budget"
        return Route(Strips(), f"The {lack} is too small for a pass, so strips are sampled.")
    if goal.tol is None and goal.within == 1:
        return _one_pass(reader, goal, "No sample can meet within=1.")
    if goal.tol is None and _search_outgrows_memory(reader, goal):
        return _one_pass(reader, goal, "The strips are too wide for a search to hold its factors.")
    kind = f"The source is {'expensive' if reader.expensive else 'cheap'} to read"
    if (first := strips.usual / size) > limit.share:
        why = f"{kind}, and the first strips would be {min(first, 1):.0%} of it."
        return _one_pass(reader, goal, why)
    twice = 0 if limit.share * size <= reader.cache_room else limit.share * size
    how_far = f"up to {limit.share:.0%} of it" if limit.share < 1 else "while that can save reading"
    return Route(
        Handover(LimitedStrips(limit), a_pass, most_read_twice=twice),
        f"{kind}, so strips are sampled, {how_far}.",
    )


def sampling_limit(reader: Reader) -> Limit:
    """Return how far a search may go where a pass is to be had."""
    cached = reader.cache_room / reader.grid.size
    least, most = _EXPENSIVE_LIMITS if reader.expensive else _CHEAP_LIMITS
    # If the pass would read nothing twice, giving up early could save only algebra.
    patient = reader.expensive and cached >= 1
    return Limit(min(max(least, cached), most), math.inf if patient else least)


def _search_outgrows_memory(reader: Reader, goal: Goal) -> bool:
    """Tell whether no strip fits in memory, and a search of measured data would outgrow it too.

    A search holds a vector for each direction that it keeps, as long as all its strips are wide.
    """
    lines = max(side.worst_cost(USUAL_STRIPS) for side in reader.grid)
    held = lines * Width(goal.rank, goal.tol).first * double(reader.dtype).itemsize
    return held > reader.memory and tiling_for(reader, goal).count > 1


def _one_pass(reader: Reader, goal: Goal, why: str) -> Route:
    """Make one pass; or, for a lazy CUR, read only the factor that a few strips give."""
    if not goal.lazy:
        return Route(OnePass(), why)
    if isinstance(axis := sampled_axis(reader, goal), Axis):
        return Route(LazyCUR(axis), _lazy_reason(axis))
    return Route(OnePass(), f"{why} {axis}")


def _settled_svd(reader: Reader, goal: Goal, asked: Principal) -> Route:
    """Choose for ``pca``, and for ``svd`` with ``passes=`` or ``lazy=True``."""
    side = gram_side(reader, goal, asked.passes, asked.for_pca)
    if side is None:
        passes = Route(asked, "No Gram matrix suits the shape and limits, so passes are made.")
    else:
        why = "The shorter side's Gram matrix is small, and gives the values in one pass."
        passes = Route(replace(asked, gram_by_variable=side), why)
    if not goal.lazy:
        return passes
    if isinstance(axis := sampled_axis(reader, goal), Axis):
        sample = LazySVD(asked.treatment, axis)
        twice = reader.grid.size / 2
        return Route(Handover(sample, passes, most_read_twice=twice), _lazy_reason(axis))
    return passes._replace(reason=f"{axis} {passes.reason}")


def _lazy_reason(axis: Axis) -> str:
    side = "columns" if axis.transposed else "rows"
    return f"lazy=True was asked for, and strips of {side} are the cheaper to sample."
