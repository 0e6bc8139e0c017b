"""``svd``."""

import os
from functools import partial
from typing import Any

import numpy as np

from lazycur._api.plan import make_plan
from lazycur._estimation.estimate import measure
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import WITHIN, Diagnostics, Factorisation, Goal, with_diagnostics
from lazycur._linalg.lowrank import PEAK_SHARE, finalise
from lazycur._oracle.reader import Reader
from lazycur._results.svd import SVD
from lazycur._run.arguments import Resources
from lazycur._run.attempts import filling_gaps, growing_rank
from lazycur._run.principal import decompose, svd_request
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import SeedLike
from lazycur.methods import Method
from lazycur.methods._passes.method import Principal


def svd(
    source: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    within: float = WITHIN,
    method: str | Method = "auto",
    passes: int | None = None,
    lazy: bool = False,
    budget: float | str | None = None,
    memory: int | str | None = None,
    workdir: str | os.PathLike[str] | None = None,
    rng: SeedLike = None,
    progress: ProgressOption = None,
) -> SVD:
    """Compute a truncated singular value decomposition, reading as little as the data allow.

    The arguments, errors and warnings are those of `cur`. ``method`` is ``"auto"``, ``"subspace"``,
    or one that ``"auto"`` chooses from: ``"strips"``, ``"pass"``, ``"cross"``, ``"rpcholesky"``.
    The reference for ``within`` is the truncated SVD.

    Parameters
    ----------
    passes : int, optional
        Refine the result until its singular values settle, as `pca` does, in at most so many
        passes; it warns if they have not. Without it, about one pass at most is read.
    lazy : bool
        Take the short factor from a sample of strips that meets ``within``, and leave the long one
        as a dask array. The singular values are then estimates.

    Returns
    -------
    SVD
        It unpacks as ``U, s, Vh``.
    """
    resources = Resources.checked(source, budget, memory, workdir)
    goal = Goal(rank, tol, lazy=lazy, within=within)
    request = svd_request(resources.oracle.shape, goal, method, passes)
    plan, chosen = make_plan(resources, request)
    with running(resources, plan.expected.fraction, progress, rng, request) as run:
        if isinstance(chosen, Principal):
            refined = decompose(run, request, PEAK_SHARE)
            return SVD(refined.factors, refined.report)
        found = run.attempt(partial(_decompose, request.goal, chosen))
        factors = finalise(
            found.factors._replace(s=found.factors.s / run.session.scale), run.reader.allocate
        )
        return SVD(
            factors, run.report(request.goal, found.diagnostics, len(factors.s), chosen.name)
        )


def _decompose(
    goal: Goal, method: Method, reader: Reader, rng: np.random.Generator
) -> Factorisation:
    test = 0 if method._self_contained else holdout_cost(reader.grid).least

    def attempt(reader: Reader, gaps: Diagnostics | None) -> Factorisation:
        def once(goal: Goal) -> Factorisation:
            found = method._factorise(reader.reserving(test), goal, rng)
            if found.diagnostics.error is not None and not gaps:
                return found
            return with_diagnostics(found, error=measure(reader, found.factors.product(), rng))

        if goal.tol is None or method._takes_tol:
            return once(goal)
        return growing_rank(
            reader, goal, once, lambda goal: method._cost(reader, goal).least + test
        )

    return filling_gaps(reader, goal, rng, attempt)
