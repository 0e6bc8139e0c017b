"""``svd``."""

import os
from typing import Any

from lazycur._api.plan import make_plan
from lazycur._goal import WITHIN, Goal
from lazycur._linalg.lowrank import PEAK_SHARE
from lazycur._results.svd import SVD
from lazycur._run.arguments import Resources
from lazycur._run.factorise import decompose
from lazycur._run.principal import svd_request
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import SeedLike
from lazycur.methods import Method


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
        Take one factor from a sample of strips that meets ``within``, along whichever axis is
        cheaper to sample, and leave the other as a dask array. The result's ``least_correlation``
        and ``s_interval`` say how far each mode can then be trusted.

    Returns
    -------
    SVD
        It unpacks as ``U, s, Vh``.
    """
    resources = Resources.checked(source, budget, memory, workdir)
    goal = Goal(rank, tol, lazy=lazy, within=within)
    request = svd_request(resources.oracle, goal, method, passes)
    plan, route = make_plan(resources, request, to_run=True)
    with running(resources, plan.expected.fraction, progress, rng, request) as run:
        found = decompose(run, request, route, PEAK_SHARE)
    return SVD(found.factors, found.report)
