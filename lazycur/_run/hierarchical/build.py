"""Building a hierarchical matrix: survey, choose a form, then compress and test until it holds."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._errors import warn_caller
from lazycur._estimation.stopping import PROGRESS
from lazycur._hierarchical.choice import Choice, Form, Trial, choose
from lazycur._hierarchical.nested import Symmetry
from lazycur._hierarchical.problem import OVERSAMPLING, Settings
from lazycur._hierarchical.survey import Survey
from lazycur._linalg.dense import double, rounding_level
from lazycur._results.report import Status
from lazycur._run.hierarchical.attempt import (
    FACTOR_SHARE,
    Builder,
    Built,
    Target,
    allowed_error,
    least_attempt,
    rough_error,
)
from lazycur._run.hierarchical.start import Entries, require_budget

_H2_OVERSAMPLING = 6.0  # its far rows are more varied, and its samples a small part of its cost
_COMPACT_OVERSAMPLING = 6.0  # so that all the rows within a short support are drawn
_ATTEMPTS = 4
_RETRY_COST = 1.5  # over the attempt before, which drew fewer rows or kept fewer points
_MOST_PASSES = 1.5  # no attempt is begun that would take the reading further
_NO_SOLUTION = 0.5  # a residual hardly better than that of x = 0
_MOST_DENSE_ENTRIES = 1 << 25  # a dense factorisation of so many takes a few seconds at most


class Prepared(NamedTuple):
    """What is settled before the bulk of the reading."""

    found: Survey
    choice: Choice
    settings: Settings


def prepare(entries: Entries, target: Target, rng: np.random.Generator) -> Prepared:
    """Survey the matrix, and choose its form. Refuse one that saves nothing and is large."""
    reader = entries.reader
    entries.require_first()
    found = entries.surveyed(target.for_solves, rng)
    if target.for_solves and reader.psd and not found.least:
        raise np.linalg.LinAlgError(
            "the matrix is singular, or not positive definite: so is a block on its diagonal. "
            "Repeated points and smooth kernels need a nugget= in from_kernel"
        )
    oversampling = _COMPACT_OVERSAMPLING if found.problem.compact else OVERSAMPLING
    settings = Settings(allowed_error(found, target, reader.psd), oversampling=oversampling)
    least = least_attempt(found.problem, settings)
    require_budget(reader, least)
    spare = reader.remaining - least
    choice = choose(found.problem, replace(settings, entries=spare), rough_error(found), rng)
    if choice.form is Form.DENSE and not _can_be_dense(entries):
        raise ValueError(_nothing_saved(choice.trial, target))
    if choice.form in (Form.H2, Form.PRECONDITIONED_H2):
        h2 = replace(settings, far_only=True, oversampling=_H2_OVERSAMPLING)
        # Its near blocks cannot be cut to fit a budget, as ranks can.
        if least_attempt(found.problem, h2) <= reader.remaining:
            return Prepared(found, choice, h2)
        choice = choice._replace(form=Form.HSS)
    return Prepared(found, choice, settings)


def build(entries: Entries, target: Target, rng: np.random.Generator) -> Built:
    """Return the matrix in the form that suits it."""
    found, choice, settings = prepare(entries, target, rng)
    if choice.form is Form.DENSE:
        why = _nothing_saved(choice.trial, target)
    else:
        preconditioned = choice.form is Form.PRECONDITIONED_H2
        builder = Builder(found, settings, target, entries.reader, rng, preconditioned)
        # An attempt reads about twice its minimum. Without symmetry that can exceed one pass.
        costly = 2 * builder.least_entries > entries.reader.grid.size
        if costly and found.problem.symmetry is Symmetry.NONE and _can_be_dense(entries):
            entries.take_into_memory()
        built = _closest(builder, entries, target)
        missed = built.shortfall(target.tol) > 1 and not built.is_at_rounding(entries.precision)
        if not missed or built.cut_short or not _can_be_dense(entries):
            return built._replace(reason=choice.reason)
        why = (
            f"compression left an error of {built.larger_error:.1e}, too much for "
            f"tol={target.tol:g}; check that points= are near wherever entries are large"
        )
    found = entries.surveyed(target.for_solves, rng, dense=True)
    builder = Builder(found, replace(settings, far_only=False), target, entries.reader, rng)
    built = builder.attempt()
    if built.residual < _NO_SOLUTION:  # or else it is singular, and an error will say so
        warn_caller(f"{why}. This matrix is small, so it is held whole", UserWarning)
    return built._replace(reason=f"It is held whole, as {why}.")


def _closest(builder: Builder, entries: Entries, target: Target) -> Built:
    """Make attempts until one is within tol, or more would not help or would read too much."""
    reader, shortfall, attempt = entries.reader, math.inf, 0
    while True:
        spent, before, attempt = reader.spent, shortfall, attempt + 1
        built = builder.attempt(in_memory=entries.is_in_memory)
        shortfall = built.shortfall(target.tol)
        at_rounding = built.is_at_rounding(entries.precision)
        # A first test may see only part of an error in a few rows, so a second can be higher.
        stalled = shortfall > PROGRESS * before and (
            attempt > 2 or built.larger_error <= target.tol
        )
        if shortfall <= 1 or at_rounding or stalled or built.cut_short or attempt == _ATTEMPTS:
            return built
        builder.tighten(built)
        cost = max(_RETRY_COST * (reader.spent - spent), builder.least_entries)
        too_much = reader.grid.by_entry and reader.spent + cost > _MOST_PASSES * reader.grid.size
        # A compact kernel's errors are single entries, and only a whole matrix shows them all.
        if (too_much or builder.is_compact) and _can_be_dense(entries):
            entries.take_into_memory()
        elif too_much:
            return built._replace(cut_short=reader.remaining < cost)
        if reader.remaining < cost and not entries.is_in_memory:
            return built._replace(cut_short=True)
        del built  # so that two are never held


def _can_be_dense(entries: Entries) -> bool:
    reader = entries.reader
    room = FACTOR_SHARE * reader.memory / double(reader.dtype).itemsize
    affordable = entries.is_in_memory or reader.grid.size <= reader.remaining
    return affordable and reader.grid.size <= min(_MOST_DENSE_ENTRIES, room)


def _nothing_saved(trial: Trial | None, target: Target) -> str:
    return (
        f"a hierarchical matrix would save nothing here: at tol={target.tol:g}, {trial}. That "
        "happens where points fill a volume or many dimensions, where the kernel oscillates fast, "
        "or where points= is not the matrix's geometry. Check points=, raise tol, or use a dense "
        "solver"
    )


def status_of(built: Built, target: Target, rounding: float) -> Status:
    """Return the status, having warned of any shortfall. ``rounding`` is the source's level."""
    tol = target.tol
    if built.solver and built.residual >= _NO_SOLUTION:
        raise built.solver.failure()
    if built.shortfall(tol) <= 1:
        return Status.CONVERGED
    reached = f"the error is {built.error}"
    if built.balanced_error > built.error.value:
        reached += f", or {built.balanced_error:.1e} with rows and columns scaled to one size"
    if target.for_solves:
        reached += f", and a solve leaves a residual of about {built.residual:.1e}"
    if built.cut_short:
        warn_caller(f"the budget was too small for tol={tol:g}: {reached}; raise budget=")
        return Status.BUDGET_EXHAUSTED
    if built.larger_error > rounding:
        cause = (
            "sampling more stopped paying; check that points= are near wherever entries are large"
        )
    elif target.for_solves and built.larger_error <= tol:
        cause = "the matrix is too ill-conditioned for its precision; add a nugget="
        cause += ", compute it in double precision" * (rounding > rounding_level(float))
    else:
        cause = "that is rounding error; give the entries more precision"
    warn_caller(f"tol={tol:g} is out of reach: {reached}, and {cause}, or raise tol")
    return Status.STALLED
