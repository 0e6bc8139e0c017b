"""``hierarchical``."""

import math
import os
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from lazycur._errors import warn_caller
from lazycur._linalg.dense import rounding_level
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.report import allowing_for_rounding
from lazycur._run.arguments import Resources
from lazycur._run.hierarchical.build import build, status_of
from lazycur._run.hierarchical.request import DEFAULT_TOL, HierarchicalRequest
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import SeedLike

#: Lines and curves in their order have ranks far below it, and small matrices cannot reach it.
_TELLING_RANK = 200


def hierarchical(
    source: Any,
    points: ArrayLike | None = None,
    *,
    column_points: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    accuracy: Literal["product", "solve"] = "product",
    budget: float | str | None = None,
    memory: int | str | None = None,
    workdir: str | os.PathLike[str] | None = None,
    rng: SeedLike = None,
    progress: ProgressOption = None,
) -> Hierarchical:
    """Compress a matrix whose blocks between distant points are of low rank.

    That is so of covariances and of discretised integral operators, which as a whole are not of
    low rank. The result gives products and, if it is square, solves, the determinant and Gaussian
    samples.

    Parameters
    ----------
    source
        An `Oracle`, or anything that `as_oracle` takes. Symmetry is found out. Declaring
        ``psd`` makes it an error for the matrix not to be positive definite.
    points, column_points : array, optional
        Where each row and each column lies, as one point for each. By default those of
        `from_kernel`; with none, the order of the indices is the geometry. For a square matrix,
        ``points`` alone serves both.
    tol : float
        The relative Frobenius error to reach.
    accuracy : {"product", "solve"}
        With ``"solve"``, ``tol`` also bounds the relative residual of a solve against the true
        matrix. That takes a closer approximation, by about the condition number.
    budget, rng, progress
        As for `cur`. A budget that is too small for ``tol`` cuts the ranks.
    memory : int or str, optional
        The most that the result may take, with its factors. By default a quarter of what the
        process may use.
    workdir : path, optional
        Where to keep a checkpoint, which holds every entry that is read. The same call then
        resumes an interrupted build.

    Returns
    -------
    Hierarchical

    Raises
    ------
    ValueError
        If nothing would be saved, which a few trial boxes show. A matrix of under 33 million
        entries is held whole instead, with a warning.
    numpy.linalg.LinAlgError
        If the matrix is declared ``psd`` and is plainly not; with ``accuracy="solve"``, also if
        it is singular.
    BudgetError, MemoryLimitError
        If the limit is too small.

    Warns
    -----
    AccuracyWarning
        If ``tol`` was not met.
    """
    resources = Resources.checked(source, budget, memory, workdir)
    request = HierarchicalRequest.checked(resources, points, column_points, tol, accuracy)
    share, settings = request.usual_share, request.settings()
    with running(request.resources, share, progress, rng, rescaling=True, settings=settings) as run:
        built = request.carry_out(run, build)
        status, error = (
            status_of(built, request.target, rounding_level(request.precision)),
            built.error,
        )
        error = error if error.exact else allowing_for_rounding(error, rounding_level(float) / 2)
        report = replace(run.account(built.method, status, error), reason=built.reason)
    result = Hierarchical(built.held, report, accuracy, built.solver)
    _warn_if_large(result, request.geometry.known)
    return result


def _warn_if_large(result: Hierarchical, has_points: bool) -> None:
    """Say so if nothing was saved, which in a small matrix no trial boxes have shown."""
    share = result.nbytes / (math.prod(result.shape) * result.dtype.itemsize)
    if result.method != "dense" and share > 1 and result.rank > _TELLING_RANK:
        remedy = (
            "Check that points= are near wherever entries are large, raise tol"
            if has_points
            else "Without points=, neighbouring indices count as near each other; give points="
        )
        warn_caller(
            f"the hierarchical matrix takes {share:.0%} of the dense one's memory, with ranks up "
            f"to {result.rank}. {remedy}, or use a dense solver",
            UserWarning,
        )
