"""``double_sided_lstsq``."""

from functools import partial
from typing import Any

import numpy as np

from lazycur._checks import check_count
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense, working_dtype
from lazycur._run.arguments import Resources
from lazycur._run.run import running
from lazycur._skeleton.bases import Bases
from lazycur._types import Array, SeedLike
from lazycur.cores._observations import draw_observations


def double_sided_lstsq(
    source: Any, C: Any, R: Any, *, samples: int | None = None, rng: SeedLike = None
) -> Array:
    """Nearly minimise ``norm(A - C @ Z @ R)`` from a sample of the entries of A.

    This is Algorithm 1 of Luan and Zhao (thesis 5.1); `cores.Sampled` describes the sample.
    Missing entries are left out of the fit.

    Parameters
    ----------
    source
        A: an `Oracle`, or anything that `as_oracle` takes.
    C : (m, d1) array
    R : (d2, n) array
        Any matrices, of any rank. They need not be columns and rows of A.
    samples : int, optional
        Entries to draw. The default, ``10 * d1 * d2 + 200``, adds about 5% to the least error.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Z : (d1, d2) array
        Of the solutions, the one of least norm.

    Warns
    -----
    AccuracyWarning
        If the solver does not converge.
    """
    check_count("samples", samples, optional=True)
    resources = Resources.checked(source, None, None, None)
    (m, n), left, right = resources.oracle.shape, dense(C), dense(R)
    if left.ndim != 2 or right.ndim != 2 or left.shape[0] != m or right.shape[1] != n:
        raise ValueError(
            f"for a {m} x {n} source, C must be ({m}, d1) and R (d2, {n}); "
            f"they are {left.shape} and {right.shape}"
        )
    dtype = np.result_type(
        resources.oracle.dtype, working_dtype(left.dtype), working_dtype(right.dtype)
    )
    sizes = []
    for name, factor in (("C", left), ("R", right)):
        if not np.isfinite(factor).all():
            raise ValueError(
                f"{name} holds NaN or infinity; put 0 in the rows and columns that are missing"
            )
        sizes.append(float(np.abs(factor).max(initial=0)) or 1.0)
    with running(resources, 0.0, False, rng, rescaling=True) as run:
        left, right = (
            np.asarray(f, dtype) / size for f, size in zip((left, right.T), sizes, strict=True)
        )
        bases = Bases.of(left, right, run.reader.allocate)
        middle = np.zeros((bases.left.shape[1], bases.right.shape[1]))
        if middle.size:
            middle = run.attempt(partial(_fit, bases, samples))
        if run.session.gaps_seen == run.session.entries_seen > 0:
            raise ValueError("every entry that was read is missing; check variable= and missing=")
        solution = bases.left_mix @ middle @ bases.right_mix.T
        return np.asarray(solution / run.session.scale / sizes[0] / sizes[1], dtype)


def _fit(bases: Bases, samples: int | None, reader: Reader, rng: np.random.Generator) -> Array:
    return draw_observations(reader.with_gaps(), bases, samples, True, rng).solve(reader.memory)
