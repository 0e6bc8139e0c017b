"""A CUR from a sample of strips of rows, which leaves C unread."""

from dataclasses import replace

import numpy as np

from lazycur._estimation.estimate import with_interval
from lazycur._goal import Diagnostics, Selection
from lazycur._linalg.dense import FIT_ROUNDING, energy, is_trusted, rounding_level, row_energies
from lazycur._linalg.lowrank import LowRank, Singular
from lazycur._linalg.qr import coordinates_of
from lazycur._linalg.tall import (
    Picked,
    Product,
    SideBySide,
    Tall,
    map_blocks,
    materialise,
    some_columns,
)
from lazycur._oracle.indices import as_array
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate, Status, exact_error
from lazycur._skeleton.selection import Candidates
from lazycur._types import Array
from lazycur.methods._passes.cur_tiles import aimed, filled_columns, filled_lines, spanning_cur
from lazycur.methods._passes.first_pass import FirstPass
from lazycur.methods._passes.sample import PARTS, Sample, parts_of
from lazycur.methods._passes.sampling import Sampler
from lazycur.methods._passes.treatment import Treatment, Variables
from lazycur.methods._passes.unread import unread_left
from lazycur.methods._passes.width import Width


class SampledCUR(Sampler):
    """Chooses from some strips and tests on others; while those fare clearly worse, takes them in.

    The first round that holds more than zeros settles the columns to choose from. Every round adds
    rows to choose from.
    """

    def run(self) -> Selection:
        """Return the CUR of the upright matrix."""
        goal, self.goal, rounds = self.goal, aimed(self.goal), iter(self.rounds)
        strips = next(rounds)
        sample, pool = self._begun(strips, self.read(strips))
        for strips in rounds:
            skeleton, core, own = self._choose(sample, pool)
            fitted = self.rounds.read - len(strips)
            fitted_sample = sample
            found = self.read(strips, np.sort(pool.column_indices) if sample.total else None)
            error = self._test(skeleton, core, strips, found)
            self.reader.report(error.value)
            # With so few strips, those that it was fitted to say something about the spread too.
            error = replace(error, low=min(error.low, own), high=max(error.high, own))
            rounding = FIT_ROUNDING * rounding_level(self.reader.dtype)
            agrees = error.value <= goal.within * own + rounding
            again = self.all_again(sample, found)
            if again is None and (agrees or (goal.tol is not None and error.high <= goal.tol)):
                cut_short = None
                break
            by_budget = self.reader.remaining < self.reader.grid.size - self.reader.spent
            cut_short = Status.BUDGET_EXHAUSTED if by_budget else Status.STALLED
            if again is not None:
                sample, pool = self._begun(again, self.read(again))
            elif sample.total:
                sample, pool = self._grown(sample, pool, strips, found)
            else:
                sample, pool = self._begun(strips, found)
        C = self._unread_columns(fitted_sample, skeleton.column_indices)
        ignored = fitted_sample.gaps.missing_columns
        skeleton = skeleton._replace(
            columns=C, rows=materialise(skeleton.rows, self.reader.allocate)
        )
        shares = fitted / self.reader.grid.rows.count, 1.0
        diagnostics = Diagnostics(
            error,
            cut_short,
            missing_columns=ignored,
            candidates=shares,
            unfilled=fitted_sample.gaps.unfilled,
        )
        return Selection(skeleton, core, "auto", diagnostics)

    def _lines(self, strips: Array, found: FirstPass, columns: Array) -> Skeleton:
        """Return a round's kept rows, by their places in the source, and some of its columns."""
        lines = filled_lines(found)
        rows = as_array(self.reader.grid.rows.members(strips))[lines.row_indices]
        kept = Picked(lines.columns, _places(columns, lines.column_indices))
        return Skeleton(rows, columns, kept, lines.rows)

    def _begun(self, strips: Array, found: FirstPass) -> tuple[Sample, Skeleton]:
        """Return the sample of one round, and the lines to choose from: its most useful columns."""
        (left, s, _), lines = found.factors, filled_lines(found)
        columns, most = lines.column_indices, 2 * max(len(s), self.width.first, self.goal.columns)
        if len(columns) > most:
            candidates = Candidates.of(lines.columns, left)
            columns = columns[
                candidates.choose(np.diag(s), most, self.rng, nested=True, padded=True)
                if len(s)
                else slice(most)
            ]
        pool = self._lines(strips, found, columns)
        return self.summary(strips, found._replace(lines=pool), None), pool

    def _grown(
        self, sample: Sample, pool: Skeleton, strips: Array, found: FirstPass
    ) -> tuple[Sample, Skeleton]:
        lines = self._lines(strips, found, pool.column_indices)
        new = self.summary(strips, found._replace(lines=lines), sample)
        rows = np.concatenate([pool.row_indices, lines.row_indices])
        pool = pool._replace(row_indices=rows, rows=SideBySide([pool.rows, lines.rows]))
        return sample.joined(new, Width(self.goal.rank, self.goal.tol), self.reader)[0], pool

    def _choose(self, sample: Sample, pool: Skeleton) -> tuple[Skeleton, Core, float]:
        """Return the CUR of a sample, whose triangular factor stands for C, and its error."""
        rank, dtype = len(sample.s), self.reader.dtype
        model = Singular((sample.root[:, :rank] / sample.s).astype(dtype), sample.s, sample.right)
        lines = pool._replace(columns=sample.root[:, rank + 1 :].astype(dtype))
        skeleton, core, misfit = spanning_cur(
            model, sample.tail, lines, self.goal, sample.total, self.rng
        )
        return skeleton, core, exact_error(sample.tail + misfit, sample.total).value

    def _unread_columns(self, sample: Sample, columns: Array) -> Tall:
        """Return a view of C. A row with a gap in it is read whole, and filled from the sample."""
        reader, rank = self.reader, self.width.modelled or len(sample.s)
        weight, right = (
            reader.shape[0] / sample.gaps.shape[0],
            some_columns(sample.right, slice(0, rank)),
        )
        s, residual = (
            sample.s[:rank] * weight**0.5,
            weight * (sample.tail + energy(sample.s[rank:])),
        )
        plain = Variables.blank(Treatment(), reader.shape[1], reader)
        left = unread_left(reader, plain, s, right, residual, sample.gaps.missing_columns)
        return filled_columns(
            reader.unread_columns(columns), LowRank(left.times(s), right), columns
        )

    def _test(
        self, skeleton: Skeleton, core: Core, strips: Array, found: FirstPass
    ) -> ErrorEstimate:
        """Return a CUR's error on other strips, whose entries in C were kept as they are."""
        places = _places(skeleton.column_indices, found.lines.column_indices)
        predicted = Product(Picked(filled_lines(found).columns, places), core.left)
        scores, partition = found.factors.product().left, self.reader.grid.rows.of_groups(strips)
        directions = SideBySide([found.factors.right, Product(skeleton.rows, -core.right)])
        total = energy(found.factors.s) + found.beyond
        rough = is_trusted(found.beyond, total, float)
        residuals = Product(SideBySide([scores, predicted]), coordinates_of(directions, rough).T)

        def of_block(rows: slice) -> Array:
            parts = parts_of(partition, rows, 0)
            sums = (None, row_energies(residuals[rows]), row_energies(scores[rows]))
            return np.array([np.bincount(parts, values, PARTS) for values in sums])

        sums = np.asarray(sum(map_blocks(of_block, residuals)))
        counts, misfits, caught = sums[:, sums[0] > 0]
        tails = found.beyond * counts / counts.sum()
        parts = misfits + tails, caught + tails, np.zeros(len(counts), int)
        error = with_interval(misfits.sum() + found.beyond, total, *parts)
        gaps = found.gaps.against(LowRank(predicted, Product(skeleton.rows, core.right)))
        return gaps.on_observed(error, total, found.matrix.energy)


def _places(wanted: Array, among: Array) -> Array:
    """Return where each of some indices is among others."""
    order = np.argsort(among)
    return np.asarray(order[np.searchsorted(among, wanted, sorter=order)])
