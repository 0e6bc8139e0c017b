"""What ``within`` promises, as a test of an error against the best one."""

import math


def overshoot(error: float, best: float, within: float) -> float:
    """Return the avoidable squared error over what ``within`` allows: at most 1 keeps the promise.

    Both errors are relative. The error may be ``within`` times the best, and the energy caught,
    ``1 - error**2``, must be ``1 / within`` of what the best catches. The second is the stricter
    where noise dominates, since even the zero matrix then has nearly the best error.
    """
    avoidable = error**2 - best**2
    allowed = min((within**2 - 1) * best**2, (1 - 1 / within) * (1 - best**2))
    if avoidable <= 0:
        return 0.0 if error < 1 else math.inf
    return avoidable / allowed if allowed > 0 else math.inf


def best_from_fuller(error: float, fuller_error: float, between: float) -> float:
    """Return a lower estimate of the best error at a rank, from a model of higher rank.

    What the fuller model explains beyond the rank, no truncation can avoid. That is the difference
    of the two errors in squares, and at most the norm ``between`` the two models.
    """
    return min(math.sqrt(max(error**2 - fuller_error**2, 0)), between)
