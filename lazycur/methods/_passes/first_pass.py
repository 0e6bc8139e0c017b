"""The pass that every decomposition starts with: an incremental SVD of the treated matrix."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.dense import energy, is_trusted
from lazycur._linalg.lowrank import LowRank, Singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Picked
from lazycur._oracle.indices import as_array, length
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._results.factors import among
from lazycur._results.report import ErrorEstimate, no_indices
from lazycur._types import Array, Index
from lazycur.methods._passes.bands import PROBES, BandMerger, Probes
from lazycur.methods._passes.compression import STREAMED, Effort
from lazycur.methods._passes.correction import completed, corrected, with_corrected_gaps
from lazycur.methods._passes.gap_tally import Gaps
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.surveyor import surveying
from lazycur.methods._passes.sweep import KeptRows, SweepPlan, Swept, sweep, width_for
from lazycur.methods._passes.tiling import Tiling, tiling_for, working_memory
from lazycur.methods._passes.treatment import Treatment, Variables
from lazycur.methods._passes.whole import take_whole
from lazycur.methods._passes.width import Width

_WIDER_IF_NOISY = 6  # times the usual width, memory allowing; the algebra costs as many times more
#: Up to so many bytes of right factor, a PCA or a sample merges its panels in the same runs locally
#: as on a cluster, and so gives the same result. For a longer factor that would cost too much.
_CHEAP_TO_MERGE = 1 << 20
_LEFT_FACTOR_SHARE = 1 / 8  # of memory
#: The fewest and the most candidate rows that a CUR is given, for each direction kept.
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 2, 40
_CANDIDATE_SHARE, _MOST_CANDIDATE_BYTES = 1 / 16, 64 << 20  # of memory, for more than the fewest


class FirstPass(NamedTuple):
    """What the pass found. All but ``matrix`` is in the orientation of the reader it was given."""

    matrix: TreatedMatrix
    factors: Singular  #: the leading part of the treated matrix, with its gaps filled
    beyond: float  #: the energy that those leave
    slack: float  #: how far that is in doubt, either way
    probes: Probes | None  #: after a pass by tiles, in the orientation of ``matrix``
    lines: Skeleton  #: rows and columns as they were read, for a CUR to choose from
    flipped: bool  #: whether ``matrix`` is the transpose of the rest

    @property
    def T(self) -> "FirstPass":
        """The same for the transpose."""
        return self._replace(factors=self.factors.T, lines=self.lines.T, flipped=not self.flipped)

    @property
    def gaps(self) -> Gaps:
        """What was missing."""
        return self.matrix.gaps.T if self.flipped else self.matrix.gaps

    def error(self, result: LowRank, misfit: float) -> ErrorEstimate:
        """Return the error of a result whose squared distance from ``factors`` is ``misfit``."""
        cross, doubt, gaps = 0.0, 0.0, self.gaps.against(result)
        if self.probes is not None:
            result = result.T if self.flipped else result
            cross, doubt = self.probes.cross_term(result)
        residual, total = self.beyond + misfit + cross, energy(self.factors.s) + self.beyond
        error = gaps.error(residual, total, self.matrix.energy, self.slack + doubt)
        return replace(error, exact=error.exact and (self.probes is None or not total))


def candidate_rows(upright: Reader, goal: Goal) -> int:
    """Return how many rows a pass keeps as they are, for a CUR to choose from."""
    width = Width(goal.rank, goal.tol).first
    room = min(_CANDIDATE_SHARE * upright.memory, _MOST_CANDIDATE_BYTES)
    fitting = int(room // (upright.shape[1] * upright.dtype.itemsize))
    wanted = max(_FEWEST_CANDIDATES * max(width, goal.rows), min(_MOST_CANDIDATES * width, fitting))
    return min(wanted, upright.shape[0])


def candidate_columns(goal: Goal, tiling: Tiling) -> int | None:
    """Return how many columns a pass keeps of each band, or None to let a ``tol`` decide.

    It is at least as many as the CUR needs, since the best ones may all lie in one band.
    """
    if goal.tol is not None and goal.n_columns is None:
        return None
    in_all = _FEWEST_CANDIDATES * max(Width(goal.rank, goal.tol).first, goal.columns)
    return max(goal.columns, math.ceil(in_all / tiling.count))


def pass_width(upright: Reader, goal: Goal, tiling: Tiling, last: bool) -> Width:
    """Return the width of a pass. If it is the ``last``, it is wider where noise dominates."""
    width = width_for(upright, goal, tiling.band_width(upright))
    if not last:
        return width
    stored = upright.shape[0] if tiling.count == 1 else max(upright.shape)
    left_room = _LEFT_FACTOR_SHARE * upright.memory / (stored * upright.dtype.itemsize)
    left_room = max(left_room, 2 * width.first)  # even if it must go to disk
    return replace(width, if_noisy=int(min(_WIDER_IF_NOISY * width.first, width.most, left_room)))


@dataclass(frozen=True)
class PassOptions:
    """How to make a first pass."""

    last: bool = True  #: whether no other pass will refine it
    effort: Effort = STREAMED
    whole: bool = False  #: whether to read the matrix in one piece
    hold: bool = False  #: whether to keep the chunks for another pass
    columns: Array | None = None  #: for a CUR, the columns to keep; by default the pass chooses


def first_pass(
    reader: Reader, goal: Goal, treatment: Treatment, options: PassOptions, rng: np.random.Generator
) -> FirstPass:
    """Read a matrix of samples by variables once."""
    tiling = tiling_for(reader, goal, treatment.changes)
    upright, flipped = tiling.upright(reader).with_gaps(), tiling.transposed
    goal = goal.T if flipped else goal
    width = pass_width(upright, goal, tiling, options.last)
    factor = width.first * tiling.band_width(upright) * upright.dtype.itemsize
    # Merging in runs loses a little more of weak components, so a plain SVD does without it.
    plain = not (goal.lazy or treatment.changes)
    reproducible = goal.skeleton or (factor <= _CHEAP_TO_MERGE and not plain)
    thin = not (treatment.changes or goal.skeleton)
    plan = SweepPlan(
        width, options.effort, thin=thin, cache=options.hold, reproducible=reproducible
    )
    with upright.holding(0 if options.whole else working_memory(upright, width, tiling)):
        variables, rows, probes = Variables.blank(treatment, reader.shape[1], reader), None, None
        if goal.skeleton:
            given = options.columns
            drawn = spread(upright.shape[0], candidate_rows(upright, goal), rng)
            rows = KeptRows(upright, given if flipped and given is not None else drawn)
            keep = candidate_columns(goal, tiling) if flipped or given is None else given
            plan = replace(plan, keep=keep, keep_gaps=True)
        if options.whole:
            spare = treatment.changes or not options.last
            with surveying(upright, slice(0, upright.shape[1]), variables, flipped) as surveyor:
                swept = take_whole(surveyor, Width(goal.rank, goal.tol), spare, rng)
        else:
            swept, probes = _swept(upright, tiling, variables, plan, rows, rng)
    total = energy(swept.s) + swept.discarded
    observed = variables.energy() if treatment.changes else total - swept.gaps.imputed
    matrix = TreatedMatrix(upright, tiling, variables, swept.gaps, observed, options.hold)
    factors, beyond, slack = Singular(swept.left, swept.s, swept.right), swept.discarded, 0.0
    if swept.gaps.count:
        if not options.last:  # later passes fill the gaps from this one's fit
            matrix = replace(matrix, gaps=matrix.gaps.filled_from(factors.product()))
        matrix = completed(matrix, factors)
    if treatment.center or treatment.scale:
        factors = corrected(factors, matrix)
        if probes is not None:
            probes = probes.rescaled(variables[probes.columns].rescaling)
        beyond = observed - energy(factors.s)
        if swept.gaps.count or not is_trusted(beyond, observed, reader.dtype):
            # What was discarded has since been centred and scaled again, by unknown amounts.
            beyond = slack = swept.discarded
        if swept.gaps.count:
            matrix = with_corrected_gaps(matrix, energy(factors.s) + beyond)
    lines = Skeleton(no_indices(), swept.kept, swept.kept_values, Picked(swept.right, no_indices()))
    if rows is not None:
        lines = lines._replace(row_indices=rows.indices, rows=rows.values)
    found = FirstPass(matrix, factors, beyond, slack, probes, lines, False)
    return found.T if flipped else found


def _swept(
    upright: Reader,
    tiling: Tiling,
    variables: Variables,
    plan: SweepPlan,
    rows: KeptRows | None,
    rng: np.random.Generator,
) -> tuple[Swept, Probes | None]:
    """Sweep each band. Return all together, and the probes if there are several."""
    unread = upright.grid.size

    def sweep_band(columns: Index, probes: Array) -> Swept:
        nonlocal unread
        unread -= length(columns) * upright.shape[0]
        own = replace(plan, probes=probes)
        if isinstance(plan.keep, np.ndarray):
            own = replace(own, keep=np.flatnonzero(among(as_array(columns), plan.keep)))
        with surveying(upright.reserving(unread), columns, variables, tiling.transposed) as reader:
            return sweep(reader, columns, own, rng, rows)

    if tiling.count == 1:
        return sweep_band(slice(0, upright.shape[1]), no_indices()), None
    merger, probed = BandMerger(upright, tiling, plan.width), spread(upright.shape[1], PROBES, rng)
    for columns in tiling.bands(upright):
        probes = np.flatnonzero(among(as_array(columns), probed))
        merger.add(columns, sweep_band(columns, probes), probes)
    return merger.finish(), merger.probes
