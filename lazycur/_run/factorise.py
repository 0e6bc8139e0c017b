"""The driver of every SVD and PCA: it runs the method, stores the factors, and reports."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._errors import warn_caller
from lazycur._estimation.estimate import measure
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Diagnostics, Factorisation, Goal, Unsettled, with_diagnostics
from lazycur._linalg.dense import energy
from lazycur._linalg.lowrank import Singular, finalise, phases_of
from lazycur._linalg.tall import Allocate, Mapped, Product, Tall, materialise
from lazycur._oracle.reader import Reader
from lazycur._results.report import ModeTrust, Report, Status
from lazycur._routing.handover import Route
from lazycur._run.arguments import Request
from lazycur._run.attempts import filling_gaps, growing_rank
from lazycur._run.run import Run
from lazycur._run.symmetry import hermitian_svd
from lazycur._types import Array, DType
from lazycur.methods import Method
from lazycur.methods._passes.method import Principal
from lazycur.methods._passes.unread import Projected


class Decomposed(NamedTuple):
    """The SVD of the treated source, in the source's units."""

    factors: Singular
    report: Report
    #: After a pass or a sample: each column's mean and scale, the norm, and the number of samples.
    treated: tuple[Tall, float, float] | None


def decompose(run: Run, request: Request, route: Route, peak_share: float) -> Decomposed:
    """Run a method. ``peak_share`` is as for `finalise`."""
    goal, method = request.goal, route.method
    options = request.method if isinstance(request.method, Principal) else Principal()
    hermitian = run.reader.symmetric and not options.for_pca
    found = run.attempt(partial(_factorise, goal, method, hermitian))
    read_unit, treatment, diagnostics = 1 / run.session.scale, options.treatment, found.diagnostics
    unit = treatment.weight_unit * (1 if treatment.scale else read_unit)
    _require_representable(found.factors.s, unit, run.reader.dtype)
    factors = _final(
        found.factors._replace(s=found.factors.s * unit), run.reader.allocate, peak_share
    )
    rank, treated, explained = len(factors.s), None, 0.0
    if found.treated is not None:
        statistics, total, samples = found.treated
        statistics = Mapped(statistics, partial(_in_units, read_unit))
        treated = statistics, math.sqrt(total) * unit, float(samples)
        explained = energy(found.factors.s) / (total or 1)
    # A share of the variance is judged by the variances, and not by the error where gaps are.
    if options.for_pca and goal.tol and explained >= 1 - goal.tol**2 and not diagnostics.cut_short:
        report = run.report(Goal(rank), diagnostics, rank, route)
        report = replace(report, status=Status.CONVERGED)
    else:
        report = run.report(goal, diagnostics, rank, route)
    if diagnostics.unsettled is not None:
        report = replace(report, status=_warn_unsettled(diagnostics.unsettled, options.passes))
    if diagnostics.trust is not None:
        correlations, intervals = (part[:rank] for part in diagnostics.trust)
        trust = ModeTrust(correlations, (intervals * unit).astype(factors.s.dtype))
        report = replace(report, trust=trust)
    return Decomposed(factors, report, treated)


def _require_representable(s: Array, unit: float, dtype: DType) -> None:
    if float(s.max(initial=0)) * unit > (most := float(np.finfo(dtype).max)):
        raise ValueError(
            f"the largest singular value is above {most:.2g}, the most that {dtype} can hold; if "
            "the largest entries are a fill value, give it to as_oracle as missing=, and otherwise "
            "divide the matrix by a constant"
        )


def _factorise(
    goal: Goal, method: Method, hermitian: bool, reader: Reader, rng: np.random.Generator
) -> Factorisation:
    test = 0 if method._self_contained and not hermitian else holdout_cost(reader.grid).least

    def attempt(reader: Reader, gaps: Diagnostics | None) -> Factorisation:
        def once(goal: Goal) -> Factorisation:
            found = method._factorise(reader.reserving(test), goal, rng)
            if hermitian:
                found = hermitian_svd(reader, found, goal, rng)
            if found.diagnostics.error is not None and not gaps:
                return found
            return with_diagnostics(found, error=measure(reader, found.factors.product(), rng))

        if goal.tol is None or method._takes_tol:
            return once(goal)
        return growing_rank(
            reader, goal, once, lambda goal: method._cost(reader, goal).least + test
        )

    return filling_gaps(reader, goal, rng, attempt)


def _in_units(unit: float, statistics: Array) -> Array:
    means, divisors = (statistics * unit).T
    return np.column_stack([means, np.where(divisors == 0, 1, divisors)])


def _final(factors: Singular, allocate: Allocate, peak_share: float) -> Singular:
    """Store the factors and fix their signs. If one is unread, the other decides the signs."""
    if isinstance(factors.right, Projected):
        return _final(factors.T, allocate, peak_share).T
    left, s, right = factors
    if not isinstance(left, Projected):
        return finalise(factors, allocate, peak_share)
    phases = phases_of(right, peak_share)
    right = materialise(Product(right, np.diag(phases.conj())), allocate)
    return Singular(left.times(phases), s.astype(np.finfo(left.dtype).dtype), right)


def _warn_unsettled(unsettled: Unsettled, asked: int | None) -> Status:
    distance, made, by_budget = unsettled
    doubt = "" if made == 1 else f": the worst may be off by {distance:.1g} of itself"
    warn_caller(
        f"the singular values have not settled after {made} pass{'es' * (made > 1)}{doubt}. The "
        f"first are the most accurate; raise {'budget' if by_budget else 'passes'}=, or lower the "
        "rank"
    )
    return Status.BUDGET_EXHAUSTED if by_budget or asked else Status.STALLED
