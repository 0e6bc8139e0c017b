"""``pca``."""

import os
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lazycur._api.plan import make_plan
from lazycur._goal import WITHIN
from lazycur._results.pca import PCA, Fitted
from lazycur._run.arguments import Resources
from lazycur._run.factorise import decompose
from lazycur._run.principal import column_weights, pca_request, warn_of_unknown_weights
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import SeedLike


def pca(
    source: Any,
    rank: int | float,
    *,
    center: bool = True,
    scale: bool = False,
    weights: Literal["coslat"] | ArrayLike | None = None,
    passes: int | None = None,
    lazy: bool = False,
    within: float = WITHIN,
    budget: float | str | None = None,
    memory: int | str | None = None,
    workdir: str | os.PathLike[str] | None = None,
    rng: SeedLike = None,
    progress: ProgressOption = None,
) -> PCA:
    """Compute principal components, or EOFs, to full accuracy in few passes.

    Rows are samples and columns are variables. Centring and scaling happen inside the passes, and
    sparse data stay sparse. Columns and rows that are missing throughout are left out, and other
    gaps are filled from a low-rank fit.

    Parameters
    ----------
    source
        An `Oracle`, or anything that `as_oracle` takes.
    rank : int or float
        The number of components, or a share of the variance to explain, such as 0.9.
    center, scale : bool
        Whether to subtract each column's mean, and to divide by its standard deviation.
    weights : array or "coslat", optional
        A factor for each column, applied last, and matched by labels as in `standardize`.
        ``"coslat"`` is the root of the cosine of the columns' latitude coordinate.
    passes : int, optional
        The most passes to make. By default they go on until the singular values settle.
    lazy : bool
        Take the components from a sample of strips of rows, and leave the scores as a dask array.
        Where columns are the cheaper to sample, take the scores, and leave the components. The
        result's ``least_correlation`` and ``s_interval`` say how far each mode can be trusted.
    within : float
        With ``lazy=True``, the factor by which the error may exceed the best.
    budget, memory, workdir, rng, progress
        As for `cur`.

    Returns
    -------
    PCA

    Warns
    -----
    AccuracyWarning
        If ``passes`` or ``budget`` ends the run before the values have settled.
    """
    resources = Resources.checked(source, budget, memory, workdir)
    factors, unknown = column_weights(weights, resources.oracle)
    request = pca_request(resources.oracle, rank, center, scale, factors, passes, lazy, within)
    plan, route = make_plan(resources, request, to_run=True)
    with running(resources, plan.expected.fraction, progress, rng, request) as run:
        found = decompose(run, request, route, peak_share=1.0)
    warn_of_unknown_weights(weights, np.setdiff1d(unknown, found.report.missing_columns))
    assert found.treated is not None
    factors = np.broadcast_to(1.0, resources.oracle.shape[1]) if factors is None else factors
    statistics, norm, samples = found.treated
    fitted = Fitted(
        statistics, factors, norm, samples, bool(center), resources.oracle._source.layer
    )
    return PCA(found.factors, fitted, found.report)
