"""Finding, from a few rows, coordinates in which a kernel falls off alike in all directions.

In those coordinates the entries of a row, in order of size, are in order of distance. So a linear
map is fitted to make the two orders agree among each row's strongest entries. This is non-metric
scaling (Kruskal, 1964), and it needs no model of how the kernel falls off.
"""

from typing import NamedTuple

import numpy as np

from lazycur._types import Array

_NEIGHBOURS = 128  # of each row; with fewer, those on a grid could all lie along one line
#: Each parameter costs the fit an evaluation in every step, and a rotation has many.
_MOST_AXES, _MOST_TURNED = 64, 12
_MOST_LOGARITHM = 30  # of the change in an axis, which an irrelevant one would take to infinity
_MOST_STEPS = 40
_IN_ORDER = 0.03  # a misfit of length scales that differ by about a fifth, which costs nothing
_LEAST_GAIN = 2  # a map is used only if it divides `_disorder` by this; less may be overfitting
_THINNEST = 1e-6  # of the largest variance: what a direction counts as, if no neighbour lies in it
_TIED = 1e-6  # entries that differ by less, relatively, may be in the order of their rounding
_RANK_OFFSET = 8  # so that a swap among the very nearest counts little
_SMALLER_VOLUME = 0.7  # principal axes that gain less would only turn a square on its corner


class _Neighbours(NamedTuple):
    """The points that each row's entries say are nearest, nearest first."""

    indices: Array  #: rows by neighbours
    steps: Array  #: from the row's point to each of them
    valid: Array  #: False for the padding at the end of a row


def fitted_metric(origins: Array, points: Array, rows: Array) -> Array | None:
    """Return M such that ``points @ M`` suits the kernel, or None if the points do as they are.

    ``rows`` holds the entries between each of the ``origins`` and all the ``points``.
    """
    dimensions = points.shape[1]
    if not 1 < dimensions <= _MOST_AXES or len(points) <= 2 * _NEIGHBOURS:
        return None
    unit, given = np.ptp(points, axis=0).max() or 1, np.eye(dimensions)
    origins, points = origins / unit, points / unit
    candidates = []
    for sign in (-1, 1):  # a covariance falls with distance, and a variogram rises
        neighbours = _neighbours(origins, points, sign * np.abs(rows))
        if neighbours.valid.sum() >= _NEIGHBOURS:
            if np.abs(_misfits(neighbours, given)).mean() < _IN_ORDER:
                return None
            candidates.append(neighbours)
    fits = [(_fit(neighbours), neighbours) for neighbours in candidates]
    if not fits:
        return None
    disorders = [_disorder(origins, points, neighbours, metric) for metric, neighbours in fits]
    as_given = min(_disorder(origins, points, neighbours, given) for neighbours in candidates)
    if not _LEAST_GAIN * min(disorders) < as_given:
        return None
    return _aligned(fits[int(np.argmin(disorders))][0], points) / unit


def _neighbours(origins: Array, points: Array, remoteness: Array) -> _Neighbours:
    indices = np.argpartition(remoteness, _NEIGHBOURS)[:, :_NEIGHBOURS]
    indices = np.take_along_axis(indices, np.take_along_axis(remoteness, indices, 1).argsort(), 1)
    values, steps = np.take_along_axis(remoteness, indices, 1), points[indices] - origins[:, None]
    # Zeros beyond a support, and a constant that the kernel levels off at, have no order.
    valid = (values[:, -1:] - values > _TIED * np.abs(values)) & (values != 0) & steps.any(axis=2)
    first = np.argsort(~valid, kind="stable")
    rows = np.arange(len(origins))[:, None]
    return _Neighbours(indices[rows, first], steps[rows, first], valid[rows, first])


def _misfits(neighbours: _Neighbours, metric: Array) -> Array:
    """Return how far each logarithm of a distance is from where its entry's order puts it."""
    valid, mapped = neighbours.valid, neighbours.steps @ metric
    squares = np.einsum("ijk,ijk->ij", mapped, mapped)
    logarithms = np.where(valid, np.log(squares + np.finfo(float).tiny), np.inf)
    # In units of their spread, or a map that made all distances equal would fit best.
    spread = logarithms[valid].std() or 1
    return np.asarray((logarithms[valid] - np.sort(logarithms)[valid]) / spread)


def _fit(neighbours: _Neighbours) -> Array:
    """Return the best map, starting from one that makes the neighbourhoods round."""
    from scipy.optimize import least_squares  # it is slow to import

    steps = neighbours.steps[neighbours.valid]
    dimensions, extents = steps.shape[1], np.sqrt(np.mean(steps**2, axis=0))
    extents[extents == 0] = extents.max() * np.sqrt(_THINNEST)
    start = np.diag(1 / extents)
    turns = np.triu_indices(dimensions if dimensions <= _MOST_TURNED else 0, 1)
    if len(turns[0]):
        variances, axes = np.linalg.eigh((steps / extents).T @ (steps / extents))
        start = start @ axes / np.sqrt(np.maximum(variances, _THINNEST * variances[-1]))

    def metric(parameters: Array) -> Array:
        logarithms = parameters[: dimensions - 1].clip(-_MOST_LOGARITHM, _MOST_LOGARITHM)
        change = np.diag(np.exp(np.append(0, logarithms)))
        change[turns] = parameters[dimensions - 1 :]
        return np.asarray(start @ change)

    found = least_squares(
        lambda parameters: _misfits(neighbours, metric(parameters)),
        np.zeros(dimensions - 1 + len(turns[0])),
        loss="soft_l1",
        f_scale=_IN_ORDER,
        ftol=_IN_ORDER**2,
        max_nfev=_MOST_STEPS,
    )
    return metric(found.x)


def _disorder(origins: Array, points: Array, neighbours: _Neighbours, metric: Array) -> float:
    """Return the mean of |log(rank by distance / rank by size of entry)| over the neighbours."""
    logarithms = []
    for origin, indices, valid in zip(origins, neighbours.indices, neighbours.valid, strict=True):
        distances = np.linalg.norm((points - origin) @ metric, axis=1)
        ranks = np.sort(distances).searchsorted(distances[indices[valid]])
        logarithms.append(np.log((ranks + _RANK_OFFSET) / (np.arange(len(ranks)) + _RANK_OFFSET)))
    return float(np.abs(np.concatenate(logarithms)).mean())


def _aligned(metric: Array, points: Array) -> Array:
    """Turn a map, which changes no distance, so that boxes along its axes fit the points."""
    left, values, _ = np.linalg.svd(metric)
    upright = (left * values) @ left.T / values[0]
    mapped = points @ upright
    turn = np.linalg.eigh(np.cov(mapped.T))[1]
    sides = [np.ptp(each, axis=0) for each in (mapped @ turn, mapped)]
    thinnest = _THINNEST * sides[1].max()
    shrinks = np.prod((sides[0] + thinnest) / (sides[1] + thinnest))
    return np.asarray(upright @ turn if shrinks < _SMALLER_VOLUME else upright)
