"""The one rule by which a search for a ``tol`` ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from lazycur._results.report import ErrorEstimate

#: Progress is a fall to this share of the least earlier error. Estimates of one error from two
#: samples differ by several percent, so a smaller fall may be luck.
PROGRESS = 0.9
#: The rounds without progress that make a stall. With ranks growing by half, they span a factor of
#: five, over which even singular values like 1 / i halve the error.
PATIENCE = 4
# Errors in units of the rounding level. Below the first, the residual is rounding error alone.
# Ill-conditioned factors can raise that floor as far as the second.
_ONLY_ROUNDING, PERHAPS_ROUNDING = 4, 64


class Decision(Enum):
    """What a search should do after a round."""

    CONVERGED = auto()  #: the whole interval of the error is within ``tol``
    CONTINUE = auto()
    STALLED = auto()  #: reading more would be pointless


class Round(NamedTuple):
    """One approximation that a search has tested."""

    rank: int
    error: ErrorEstimate


@dataclass(frozen=True)
class StoppingRule:
    """Decides from the errors so far, and knows nothing of the method or the budget."""

    tol: float  #: 0 asks for the best that the rank allows
    rounding: float  #: the rounding level of the matrix's type
    most_rank: int | None = None
    patience: float = PATIENCE

    def decide(self, history: Sequence[Round]) -> Decision:
        """Return the decision after the last round of ``history``."""
        rank, error = history[-1]
        if error.high <= self.tol:
            return Decision.CONVERGED
        if error.value <= _ONLY_ROUNDING * self.rounding:
            return Decision.STALLED
        # Where a higher rank is barred or cannot help, one round without progress is enough.
        cornered = rank == self.most_rank or error.value <= PERHAPS_ROUNDING * self.rounding
        patience = 1 if cornered else self.patience
        return Decision.STALLED if _idle_rounds(history) >= patience else Decision.CONTINUE


def _idle_rounds(history: Sequence[Round]) -> int:
    """Count the rounds since the last progress; small falls add up until they make some."""
    to_beat, idle = math.inf, 0
    for _, error in history:
        if error.value < PROGRESS * to_beat:
            to_beat, idle = error.value, 0
        else:
            idle += 1
    return idle
