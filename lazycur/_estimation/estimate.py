"""From test tiles to an error with an interval."""

from typing import NamedTuple

import numpy as np
import scipy.special

from lazycur._estimation.holdout import Holdout, SamplingWeights, draw_holdout, group_energies
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.qr import gram
from lazycur._linalg.tall import Product, Tall
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, exact_error, no_indices
from lazycur._types import Array

# Squared errors are skewed: a sample that misses the few large ones also looks steady. These
# widths, in standard errors, give 95% in examples/benchmarks/calibration.py.
_BELOW, _ABOVE = 0.975, 0.99
_LEAST_SPREAD = 0.003  # for what the tiles cannot show, such as the sums over compressed strips
_LEAST_FREEDOM = 4  # the estimate of the degrees of freedom is itself too noisy to trust below this
_WIDEST = 10  # a logarithm, which keeps the interval finite
_CLEAR_WIN = 4  # in variance
_CANCELLED = 1e-13  # a sum this far below its terms has under three digits left


class Known(NamedTuple):
    """What need not be estimated: the sums over the rows and columns that were read whole."""

    rows: Array = no_indices()
    columns: Array = no_indices()
    residual: float = 0.0
    total: float = 0.0


class ControlVariate(NamedTuple):
    """A stand-in for a quantity, whose sum is known; only the difference is then estimated."""

    energy: float
    on_tiles: Array


def control_of(
    matrix: LowRank, holdout: Holdout, known: Known, coordinates: LowRank | None = None
) -> ControlVariate | None:
    """Return a low-rank matrix's energy outside the known lines, if that can be relied on.

    The factors' ``coordinates`` in any orthonormal bases save going through all their rows.
    """
    whole = coordinates or matrix
    left = gram(whole.left) - gram(matrix.left[known.rows])
    right = gram(whole.right) - gram(matrix.right[known.columns])
    total = float(np.sum(left * right).real)
    if total < _CANCELLED * float(np.sum(np.abs(left) * np.abs(right))):
        return None  # lost to cancellation
    return ControlVariate(total, holdout.predict(matrix))


def _variance(parts: Array, strata: Array) -> tuple[float, float]:
    """Return the variance of the sum of ``parts``, and its degrees of freedom (Satterthwaite)."""
    counts = np.bincount(strata)
    deviations = parts - (np.bincount(strata, parts) / np.maximum(counts, 1))[strata]
    freedoms = np.maximum(counts - 1, 1)
    variances = np.bincount(strata, deviations**2) * counts / freedoms
    total = float(variances.sum())
    if not total:
        return 0.0, 1.0
    return total, float(1 / np.sum((variances / total) ** 2 / freedoms))


def _steadiest(
    holdout: Holdout, values: Array, control: ControlVariate | None
) -> tuple[float, Array]:
    """Return an estimate of the values' energy, and its random parts.

    Of the plain sum, the sum less a control, and each of those with the weights rescaled to their
    known total, it is the one that varies least.
    """
    sums = [(0.0, holdout.sums(values))]
    # A control's sum runs over missing entries too, so it serves only where it is 0 on them.
    if control is not None and not control.on_tiles[holdout.gaps].any():
        sums.append((control.energy, sums[0][1] - holdout.sums(control.on_tiles)))
    # Rare draws of small weight may not show in the plain sums' spread, so those must win clearly.
    options = [(known + float(parts.sum()), parts, _CLEAR_WIN) for known, parts in sums]
    if (counts := holdout.weights.sum(axis=(1, 2))).any():
        for known, parts in sums:
            mean = float(parts.sum() / counts.sum())
            options.append((known + mean * holdout.size, parts - mean * counts, 1))
    usable = (option for option in options if option[0] >= 0)
    return min(usable, key=lambda option: option[2] * _variance(option[1], holdout.strata)[0])[:2]


def estimate_error(
    holdout: Holdout,
    predicted: Array,
    known: Known = Known(),  # noqa: B008 (it is never changed)
    total_control: ControlVariate | None = None,
    residual_control: ControlVariate | None = None,
) -> ErrorEstimate:
    """Return the relative error of a model that has the values ``predicted`` on the tiles."""
    total, total_parts = _steadiest(holdout, holdout.values, total_control)
    residual, residual_parts = _steadiest(holdout, holdout.values - predicted, residual_control)
    sums = residual + known.residual, total + known.total
    return with_interval(*sums, residual_parts, total_parts, holdout.strata)


def with_interval(
    residual: float, total: float, residual_parts: Array, total_parts: Array, strata: Array
) -> ErrorEstimate:
    """Return the error from two estimated energies, and the random parts that each is a sum of."""
    value = exact_error(residual, total).value
    spread = np.zeros(2)
    if len(strata) and residual and total:
        # The delta method, on the logarithm of the ratio.
        variance, freedom = _variance(residual_parts / residual - total_parts / total, strata)
        spread = (
            scipy.special.stdtrit(max(freedom, _LEAST_FREEDOM), [_BELOW, _ABOVE])
            * np.sqrt(variance)
            / 2
            + _LEAST_SPREAD
        )
    low, high = value * np.exp(np.minimum(spread, _WIDEST) * [-1, 1])
    return ErrorEstimate(value, float(low), float(high))


def weights_of(left: Tall, right: Tall, reader: Reader) -> SamplingWeights:
    """Return the energies of the row groups of ``left @ right.T``."""
    values, vectors = np.linalg.eigh(gram(right).conj())
    return SamplingWeights(
        group_energies(Product(left, vectors * np.sqrt(np.abs(values))), reader.grid.rows)
    )


def measure(reader: Reader, model: LowRank, rng: np.random.Generator) -> ErrorEstimate:
    """Estimate any model's error on fresh tiles."""
    holdout = draw_holdout(reader, rng, weights_of(*model, reader), weights_of(*model.T, reader.T))
    control = control_of(model, holdout, Known())
    error = estimate_error(holdout, holdout.predict(model), total_control=control)
    reader.report(error.value)
    return error
