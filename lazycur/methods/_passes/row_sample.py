"""An SVD from a sample of strips, with the factor along the sampled axis left unread.

Each round tests, on strips that it has not seen, what the earlier rounds gave.
"""

import math
from dataclasses import replace

import numpy as np

from lazycur._estimation.estimate import with_interval
from lazycur._estimation.promise import overshoot
from lazycur._goal import Diagnostics, Factorisation, Treated
from lazycur._linalg.dense import FIT_ROUNDING, adjoint, energy, rounding_level, svd
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import some_columns
from lazycur._results.report import ErrorEstimate, Status, exact_error
from lazycur.methods._passes.sample import Comparison, Sample
from lazycur.methods._passes.sampling import Sampler
from lazycur.methods._passes.treatment import Treatment, Variables
from lazycur.methods._passes.trust import mode_trust
from lazycur.methods._passes.unread import unread_left, unread_statistics
from lazycur.methods._passes.width import rank_of

_TOL_MARGIN = 1.05  # a sample is fitted so much closer than ``tol``, since other rows fare worse


class SampledSVD(Sampler):
    """The search for enough strips for an SVD.

    The reference for a test is a fit to old and new strips together, which flatters the new ones as
    much as the old fit wrongs them. So the gap between the two is about three times what the joint
    fit itself exceeds the best by, and it is the joint fit that is returned.
    """

    def run(self) -> Factorisation | None:
        """Return the decomposition, or None where passes would be the better choice."""
        sample, gap = None, 0.0
        for strips in self.rounds:
            found = self.read(strips)
            if sample is not None and (again := self.all_again(sample, found)) is not None:
                if self.rounds.pass_is_better:
                    return None
                sample, strips, found = None, again, self.read(again)
            new = self.summary(strips, found, sample)
            del found
            if sample is None:
                sample = new
                continue
            old_rank, old_total = self._rank(sample), sample.total
            sample, comparison = sample.joined(new, self.width, self.reader)
            del new
            error, reference = self._tested(comparison, old_rank, self._rank(sample))
            self.reader.report(error)
            gap = max(error**2 - reference**2, 0)
            # Empty strips say nothing of the others.
            if old_total and reference < math.inf and self._keeps_promise(sample, error, reference):
                return self._decomposition(sample, gap, None)
            if self.rounds.pass_is_better:
                return None
        assert sample is not None
        return self._decomposition(sample, gap, Status.BUDGET_EXHAUSTED)

    def _rank(self, sample: Sample) -> int:
        tol = self.goal.tol and self.goal.tol / _TOL_MARGIN
        return rank_of(replace(self.goal, tol=tol), sample.s, sample.tail)

    @staticmethod
    def _tested(rows: Comparison, old_rank: int, rank: int) -> tuple[float, float]:
        """Return the errors, on the new strips, of the old fit and of the joint one."""
        vectors = adjoint(svd(rows.old)[2][:old_rank])
        by_old = energy(rows.new - rows.new @ vectors @ adjoint(vectors)) + rows.new_tail
        beyond = rows.new_beyond_joint + rows.new_tail
        by_joint, total = (
            energy(rows.new_in_joint[:, rank:]) + beyond,
            energy(rows.new_in_joint) + beyond,
        )
        if not total:
            return 0.0, math.inf
        return exact_error(by_old, total).value, exact_error(by_joint, total).value

    def _keeps_promise(self, sample: Sample, error: float, reference: float) -> bool:
        if (tol := self.goal.tol) is not None:
            if error <= tol:
                return True
            if energy(sample.s[self._rank(sample) :]) + sample.tail <= tol**2 * sample.total:
                return False
        only_rounding = error <= FIT_ROUNDING * rounding_level(self.reader.dtype)
        return only_rounding or overshoot(error, reference, self.goal.within) <= 1

    @staticmethod
    def _error(sample: Sample, rank: int, gap: float) -> ErrorEstimate:
        """Estimate the joint fit's error on the whole matrix.

        Its error on the sample is too low. The squared error is raised by two thirds of the ``gap``
        between the old fit and the joint one on the last test, and the best error by one third.
        """
        grams = sample.occupied_grams
        squares = np.diagonal(grams, axis1=1, axis2=2).real
        caught, weak, rows = (
            squares[:, :rank].sum(axis=1),
            squares[:, rank:-1].sum(axis=1),
            squares[:, -1],
        )
        # The tail is taken to vary between the parts as the weak directions do.
        shares = weak if weak.any() else rows
        residuals = weak + sample.tail * shares / (shares.sum() or 1)
        residual, strata = energy(sample.s[rank:]) + sample.tail, np.zeros(len(grams), int)
        seen = with_interval(residual, sample.total, residuals, caught + residuals, strata)
        value, best = (math.sqrt(seen.value**2 + share * gap) for share in (2 / 3, 1 / 3))
        error = ErrorEstimate(value, seen.low, math.sqrt(seen.high**2 + gap), best=best)
        return sample.gaps.on_observed(error, sample.total, sample.total - sample.gaps.imputed)

    def _decomposition(self, sample: Sample, gap: float, cut_short: Status | None) -> Factorisation:
        reader, treatment, rank = self.reader, self.treatment, self._rank(sample)
        rows, ignored = sample.gaps.shape[0], sample.gaps.missing_columns
        weight = reader.shape[0] / rows
        s, right = sample.s[:rank] * math.sqrt(weight), some_columns(sample.right, slice(0, rank))
        residual = weight * (energy(sample.s[rank:]) + sample.tail)
        variables = sample.variables or Variables.blank(Treatment(), reader.shape[1], reader)
        left = unread_left(
            reader, treatment if self.by_variable else variables, s, right, residual, ignored
        )
        diagnostics = Diagnostics(
            self._error(sample, rank, gap),
            cut_short,
            missing_columns=ignored,
            unfilled=sample.gaps.unfilled,
            method="row_sample",
            trust=mode_trust(sample, rank, 1 / weight, self.by_variable, self.rng),
        )
        found, total = Factorisation(Singular(left, s, right), diagnostics), weight * sample.total
        if self.by_variable:
            statistics = unread_statistics(reader, treatment, s, right, residual, ignored)
            samples = reader.shape[1] - len(ignored)
            return replace(found.T, treated=Treated(statistics, total, samples))
        live = weight * (rows - len(sample.gaps.missing_rows))
        return replace(found, treated=Treated(variables.statistics(), total, live))
