"""The search by strips: fit, validate, stop or extend."""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from lazycur._estimation.holdout import Holdout, draw_holdout, holdout_cost
from lazycur._estimation.promise import overshoot
from lazycur._estimation.stopping import Decision, Round, StoppingRule
from lazycur._goal import Cost, Goal
from lazycur._linalg.dense import rounding_level
from lazycur._linalg.sampling import normalised
from lazycur._oracle.grid import Grid, Partition
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._types import Array
from lazycur._units import format_passes
from lazycur.methods._base import SamplingWillNotPay
from lazycur.methods._passes.tiling import fits_whole
from lazycur.methods._passes.width import Width
from lazycur.methods._strips.choosing import next_strips, sampling_weights
from lazycur.methods._strips.forecast import (
    Limit,
    Point,
    growth_beyond_miniature,
    growth_for,
    is_worth_going_on,
    next_share,
)
from lazycur.methods._strips.sample import StripSample
from lazycur.methods._strips.validation import Samples, Validation

_LINES_PER_RANK = 3  # read at first: enough to tell noise from signal
_SPARE_LINES = 2  # beyond the rank, in the least that gives an answer
_VALIDATION = 0.45  # the size of the test that steers the search, beside that of the final one
_HARDER_LOOK = 4  # times the usual test, where that saw only zeros
_PATIENCE_LINES, _PATIENCE_STRIPS = 1024, 12  # an error can stay flat for this long, then drop
_FAR = 1.2  # times what is promised; an interval that reaches beyond rests on a few odd tiles
#: Of a long search's chunks: what a test may cost. One that errs high costs a round, or a pass.
_LONG_TEST_SHARE = 1 / 32
#: More test tiles are drawn each time the sample grows by this factor, as the old are badly aimed.
_STALE_GROWTH = 4
_FLAT_ROUNDS = 2  # far from a ``tol`` each round doubles the strips, so these span a factor of four
#: For a ``tol``, the rank is near the least once the whole fit is this far below it.
_WELL_BELOW_TOL = 0.7


class Outcome(Enum):
    """How a search ended."""

    MET = auto()
    STALLED = auto()
    OUT_OF_BUDGET = auto()


class Ending(NamedTuple):
    """How a search ended, and its last fit."""

    outcome: Outcome
    validation: Validation


def _strips_for(lines: float, partition: Partition) -> int:
    return min(partition.count, math.ceil(lines * partition.count / partition.size - 1e-9))


def _opening(reader: Reader, goal: Goal) -> tuple[Array, Array]:
    """Return the least and the usual number of first strips, as (rows, columns)."""
    rank, least, usual = goal.first_rank, [], []
    for kept, side in zip((goal.rows, goal.columns), reader.grid, strict=True):
        lines = max(kept, rank + _SPARE_LINES)
        least.append(_strips_for(lines, side))
        # Single lines are cheap, and so many of them let the fit use its whole width.
        by_entry = Width(goal.rank, goal.tol).first if reader.grid.by_entry else 0
        usual.append(_strips_for(max(lines, 2 * kept, _LINES_PER_RANK * rank, by_entry), side))
    return np.array(least), np.array(usual)


def _cost(reader: Reader, strips: Array) -> int:
    return reader.grid.cross_cost(int(strips[0]), int(strips[1]))


def search_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of the first round, with its two tests."""
    least, usual = _opening(reader, goal)
    tests = holdout_cost(reader.grid, _VALIDATION).plus(holdout_cost(reader.grid))
    return Cost(_cost(reader, least), _cost(reader, usual)).plus(tests)


def _meets_goal(validation: Validation, goal: Goal) -> bool:
    if validation.at_rounding_level:
        return True
    if goal.tol is None:
        return validation.overshoot(goal.within) <= 1
    if validation.error.high <= goal.tol:
        well_below = validation.full_error.value <= _WELL_BELOW_TOL * goal.tol
        return well_below or validation.overshoot(goal.within) <= 1
    # The rank is a cap that puts tol out of reach, and the fit is as good as that rank gets.
    out_of_reach = validation.rank == goal.rank and validation.least_best > goal.tol / goal.within
    return out_of_reach and validation.overshoot(goal.within) <= 1


class Search:
    """The strips read so far, and how the error fell.

    With a ``limit``, it raises `SamplingWillNotPay` where a pass would be the better choice.
    Otherwise it goes on while it can.
    """

    def __init__(
        self,
        reader: Reader,
        goal: Goal,
        rng: np.random.Generator,
        limit: Limit | None = None,
    ) -> None:
        self.reader, self.goal, self._rng = reader, goal, rng
        self._limit = limit
        self.samples = Samples(StripSample(reader.T, goal.T, rng), StripSample(reader, goal, rng))
        self._test_cost = holdout_cost(reader.grid)
        self._points: list[Point] = []
        self._rounds: list[Round] = []
        #: What is read beside the strips; the final test is counted in advance.
        self._share_beside = self._test_cost.usual / reader.grid.size
        self._open()
        self._tiles = self._draw(_VALIDATION, reserve=self._test_cost.least)
        self._share_at_draw = self.share

    @property
    def share(self) -> float:
        """The share of the matrix in the strips."""
        return sum(sample.cost for sample in self.samples) / self.reader.grid.size

    def run(self, check: Callable[[Validation], bool] | None = None) -> Ending:
        """Search until the goal is met, or there is a reason to stop.

        A ``check`` of what is made from the fit stands in for the promise of the fit itself.
        The fit is then judged on fresh tiles, since those that steered the search would flatter it.
        """
        refuted = False
        while True:
            validation = self._validate()
            met, refuted = not refuted and self._is_met(validation, check), False
            if met and self._found_an_outage():
                continue
            outcome = Outcome.MET if met else self._extend(validation)
            if outcome is None:
                continue
            fresh = self._draw(self._test_scale)
            final = Validation(self.samples, self.goal, validation.fit, fresh)
            if not (met and self._refutes(final, check is not None)):
                return Ending(outcome, final)
            if self.reader.remaining < self._test_cost.least:
                return Ending(Outcome.OUT_OF_BUDGET, final)
            # More strips come first: testing the same fit until it passes would prove nothing.
            self._tiles, refuted = self._tiles.joined(fresh), True

    def forecast(self, whole: Grid) -> float:
        """Search this miniature of a matrix; return the share that the whole needs in strips."""
        while True:
            validation = self._validate()
            self._note(validation)
            met = self._is_met(validation, None)
            growth = growth_beyond_miniature(self._points[-1], met)
            step = self._cut(self._step(validation), (1 - self.share) * self.reader.grid.size)
            if growth == 1 or not step.any():
                break
            self._read(step)
        lines = (len(sample.lines) for sample in self.samples)
        return growth * sum(count / side.size for count, side in zip(lines, whole, strict=True))

    def _validate(self) -> Validation:
        fit = self.samples.fit(self._tiles)
        validation = Validation(self.samples, self.goal, fit, self._tiles)
        self.reader.report(validation.error.value)
        return validation

    def _is_met(self, validation: Validation, check: Callable[[Validation], bool] | None) -> bool:
        if not all(sample.determines_rows(validation.rank) for sample in self.samples):
            return False
        if check is None:
            return _meets_goal(validation, self.goal)
        # A CUR's error is well above the best, which leaves more room for that of sampling.
        hopeful = replace(self.goal, within=self.goal.within**2)
        return _meets_goal(validation, hopeful) and check(validation)

    def affords(self, cost: float) -> bool:
        """Tell whether so many more entries are worth reading, and keep count if they are."""
        share = self.share + self._share_beside + cost / self.reader.grid.size
        worthwhile = self._limit is None or share <= self._limit.share
        worthwhile &= cost <= self.share * self.reader.grid.size  # or more strips would be better
        if not worthwhile or cost + self._test_cost.least > self.reader.remaining:
            return False
        self._share_beside = share - self.share
        return True

    def _refutes(self, final: Validation, for_a_cur: bool) -> bool:
        """Tell whether fresh tiles show that the goal is missed, or may be missed by far."""
        if self.goal.tol is not None:
            return not _meets_goal(final, self.goal)
        if final.at_rounding_level:
            return False
        error, within = final.error, self.goal.within ** (2 if for_a_cur else 1)
        best = error.best or 0.0
        return overshoot(error.value, best, within) > 1 or error.high > _FAR * within * best

    def _open(self) -> None:
        """Read the first strips, as far as the budget allows: rows, columns, then rows again."""
        reader, (rows, columns) = self.reader, self.samples
        least, strips = _opening(reader, self.goal)
        room = reader.remaining - 2 * self._test_cost.least
        if _cost(reader, strips) > room:
            share = (room - _cost(reader, least)) / max(_cost(reader, strips - least), 1)
            strips = least + np.floor((strips - least) * max(0, share)).astype(int)
        first = math.ceil(strips[0] / 2)
        if reader.symmetric:
            self._read(np.array([first, first]))
            self._read(strips - first)
            return
        rows.read(next_strips(rows, columns, first, self._rng), no_indices())
        self._read(strips - [first, 0])

    def _read(self, step: Array) -> None:
        (rows, columns), (n_rows, n_columns) = self.samples, map(int, step)
        if self.reader.symmetric:  # each column is a row too
            n_rows, n_columns = 0, min(math.ceil(step.mean()), int(columns.unread.sum()))
        if n_columns:
            columns.read(next_strips(columns, rows, n_columns, self._rng), rows.groups)
        if n_rows:
            rows.read(next_strips(rows, columns, n_rows, self._rng), columns.groups)
        self._mirror()

    def hold(self, rows: Array, columns: Array) -> None:
        """Read more rows and columns for a CUR to choose from."""
        if len(rows) and not self.reader.symmetric:
            self.samples.rows.hold(rows)
        if len(columns):
            self.samples.columns.hold(columns)
        self._mirror()

    def _mirror(self) -> None:
        if self.reader.symmetric:
            self.samples = Samples(self.samples.columns.mirrored(), self.samples.columns)

    def _found_an_outage(self) -> bool:
        """Read a strip, if there is one, with values in lines that seemed missing throughout."""
        for sample, crossing in (self.samples[::-1], self.samples):
            spare = self.reader.remaining - sample.strip_cost - self._test_cost.least
            if len(groups := sample.probe_missing_rows(spare)):
                sample.read(groups, crossing.groups)
                return True
        return False

    @property
    def _test_scale(self) -> float:
        """How many times its usual size a test is: more, once a search has read many chunks."""
        grid = self.reader.grid
        if grid.by_entry or not self._points:
            return 1
        room = min(_LONG_TEST_SHARE * self.share * grid.size, self.reader.remaining / 2)
        return min(max(room / self._test_cost.usual, 1), _HARDER_LOOK)

    def _draw(self, thoroughness: float, reserve: float = 0) -> Holdout:
        """Read test tiles; more of them where nothing but zeros has been seen."""
        reader, (rows, columns), rank = self.reader.reserving(reserve), self.samples, self.goal.rank
        rank = rank or max(len(columns.s) // 2, 1)
        weights = sampling_weights(rows, columns, rank), sampling_weights(columns, rows, rank)

        def draw(thoroughness: float) -> Holdout:
            self._share_beside += holdout_cost(reader.grid, thoroughness).usual / reader.grid.size
            return draw_holdout(reader, self._rng, *weights, thoroughness)

        tiles = draw(thoroughness)
        harder = _HARDER_LOOK * thoroughness
        only_zeros = tiles.values.size and not (tiles.values.any() or rows.energy or columns.energy)
        if only_zeros and 2 * holdout_cost(reader.grid, harder).usual < reader.remaining:
            return tiles.joined(draw(harder))
        return tiles

    def _extend(self, validation: Validation) -> Outcome | None:
        """Read more strips, or return the reason not to."""
        self._note(validation)
        step = self._step(validation)
        stalled = not step.any() or self._has_stalled()
        if self._pass_is_cheaper(step, stalled):
            raise SamplingWillNotPay(
                f"But a sample of {format_passes(self.reader.spent / self.reader.grid.size)} "
                "of the entries showed that sampling would not pay."
            )
        if stalled:
            return Outcome.STALLED
        step = self._cut(step, self.reader.remaining - self._test_cost.least)
        if not step.any():
            return Outcome.OUT_OF_BUDGET
        self.reader.expect(self.reader.spent + _cost(self.reader, step) + self._test_cost.usual)
        aimed = self._read_peaks(validation, step)
        self._read(step - aimed)
        spare = self.reader.remaining - self._test_cost.usual - self._test_cost.least
        stale = aimed.any() or self.share >= _STALE_GROWTH * self._share_at_draw
        if stale and spare > 0:
            fresh = self._draw(_VALIDATION * self._test_scale, self._test_cost.usual)
            self._tiles, self._share_at_draw = self._tiles.joined(fresh), self.share
        return None

    def _read_peaks(self, validation: Validation, step: Array) -> Array:
        """Spend part of a step where a kernel's test failed worst; return the lines read each way.

        One that decays fast is large in so few lines that those read show nothing of them.
        """
        if self.reader.near_entries is None:
            return np.zeros(2, int)
        peaks = [lines[:most] for lines, most in zip(validation.peaks(), step, strict=True)]
        for sample, crossing, lines in zip(self.samples, self.samples[::-1], peaks, strict=True):
            if len(lines):
                sample.read(lines, crossing.groups)
        return np.array([len(lines) for lines in peaks])

    def _cut(self, step: Array, room: float) -> Array:
        """Return a step less as many strips, of its dearer side first, as it takes to fit."""
        step, costs = step.copy(), np.array([sample.strip_cost for sample in self.samples])
        while step.any() and _cost(self.reader, step) > room:
            step[np.argmax(step * costs)] -= 1
        return step

    def _note(self, validation: Validation) -> None:
        goal, error, by_entry = self.goal, validation.error.value, self.reader.grid.by_entry
        if goal.tol is None or validation.rank == goal.rank:
            best = validation.error.best or 0.0
            target, growth = goal.within * best, growth_for(error, best, goal.within, by_entry)
        else:
            target = _WELL_BELOW_TOL * goal.tol
            growth = (validation.full_error.value / target) ** (2 if by_entry else 1)
        self._points.append(Point(self.share, error, target, growth, validation.floors.min()))
        self._rounds.append(Round(validation.rank, validation.full_error))

    def _has_stalled(self) -> bool:
        """Tell whether more strips have stopped bringing a ``tol`` nearer."""
        long_enough = any(
            len(sample.lines) >= _PATIENCE_LINES and len(sample.groups) >= _PATIENCE_STRIPS
            for sample in self.samples
        )
        return self.goal.tol is not None and long_enough and self._is_flat()

    def _is_flat(self) -> bool:
        rule = StoppingRule(0, rounding_level(self.reader.dtype), patience=_FLAT_ROUNDS)
        return rule.decide(self._rounds) is Decision.STALLED

    @property
    def _limit_on_strips(self) -> Limit | None:
        """The limit less the tests and other reading, or None if no pass can be afforded."""
        reader = self.reader
        if self._limit is None or reader.grid.size - reader.cached > reader.remaining:
            return None
        return Limit(*(share - self._share_beside for share in self._limit))

    def _pass_is_cheaper(self, step: Array, stalled: bool) -> bool:
        if (limit := self._limit_on_strips) is None:
            return False
        step_share = _cost(self.reader, step) / self.reader.grid.size
        if self.goal.rank is None and not fits_whole(self.reader):
            # If tol is below the noise, a pass would need more directions than memory holds.
            return not self._is_flat() and self.share + step_share > limit.share
        return stalled or not is_worth_going_on(self._points, limit, step_share)

    def _step(self, validation: Validation) -> Array:
        """Return how many more strips of rows and of columns to read, the budget aside.

        Each side's avoidable error falls as one over its strips, so their sum is least where each
        has reading in proportion to the root of its error times its reading so far.
        """
        size, samples = self.reader.grid.size, self.samples
        limit = self._limit_on_strips
        total = size * next_share(self._points, limit.share if limit else math.inf)
        spent = np.array([sample.cost for sample in samples], float)
        unread = np.array([np.count_nonzero(sample.unread) for sample in samples])
        wants = validation.avoidable + np.finfo(float).tiny
        shares = normalised(np.sqrt(wants * spent))
        behind = np.maximum(shares * total - spent, 0) * (unread > 0)
        behind = behind if behind.any() else 1.0 * (unread > 0)
        if not behind.any():
            return np.zeros(2, int)
        wanted = behind / behind.sum() * (total - spent.sum()) / [s.strip_cost for s in samples]
        step = self._cut(np.round(wanted).astype(int), total - spent.sum())
        step[np.argmax(behind)] = max(1, step[np.argmax(behind)])
        return np.asarray(np.minimum(step, unread))
