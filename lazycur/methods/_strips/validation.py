"""Fitting the strips that have been read, and judging the fit.

The fit lies in the two samples' bases, so all of this is work on small matrices.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazycur._estimation.estimate import Known, control_of, estimate_error
from lazycur._estimation.holdout import Holdout
from lazycur._estimation.promise import best_from_fuller, overshoot
from lazycur._goal import Goal
from lazycur._linalg.dense import FIT_ROUNDING, adjoint, energy, rank_for, rounding_level
from lazycur._linalg.lowrank import LowRank, Singular
from lazycur._linalg.qr import invert_triangular, r_only
from lazycur._linalg.tall import Product, Tall
from lazycur._results.report import ErrorEstimate
from lazycur._skeleton.ridge import CrossFit, Sketch, fit_cross
from lazycur._skeleton.selection import least_that, project_onto
from lazycur._types import Array
from lazycur.methods._strips.sample import StripSample

#: The avoidable error that the strips show can fall short of the true one by about this factor,
#: in squares, since the fit has seen them.
_OPTIMISM = 1.3
#: And by this factor more where the rows mirror the columns, since it has then seen them both ways.
_MIRRORED_OPTIMISM = 2
_MOST_FLATTERY = 1.3  # of a tail, in squares; beyond it the correction is itself unsure
_HARMLESS = 1e-3  # of an error, which is far inside its interval


class Samples(NamedTuple):
    """The strips read each way."""

    rows: StripSample
    columns: StripSample

    def unseen(self, tiles: Holdout) -> Holdout:
        """Return the test of what lies in no strip."""
        return tiles.outside(self.rows.lines, self.columns.lines, self.columns.reader.shape)

    def fit(self, tiles: Holdout) -> CrossFit:
        """Return the regularised cross approximation, at a rank beyond the goal's."""
        rows, columns = self
        intersection = adjoint(rows.right) @ columns.basis[rows.lines] * columns.s
        down, across = (Sketch(s.basis, np.diag(s.s), np.diag(s.s)) for s in (columns, rows))
        doubt = 0.0
        if intersection.size and (rows.scattered_share or columns.scattered_share):
            # Each way fills its gaps differently, so the intersection is known only this well.
            by_rows = adjoint(columns.right) @ rows.basis[columns.lines] * rows.s
            doubt = float(np.linalg.norm(intersection - by_rows.T, 2)) / 2
        fit = fit_cross(down, across, intersection, self.unseen(tiles), doubt)
        return _by_eigenvalues(fit) if columns.reader.symmetric else fit


def _by_eigenvalues(fit: CrossFit) -> CrossFit:
    """Return a fit's Hermitian part, in terms that are each Hermitian, so that any cut is too."""
    middle = fit.left * fit.s @ fit.right.T
    values, vectors = np.linalg.eigh((middle + adjoint(middle)) / 2)
    order = np.argsort(-np.abs(values), kind="stable")[: len(fit.s)]
    values, vectors = values[order], vectors[:, order]
    return CrossFit(vectors * np.copysign(1, values), np.abs(values), vectors.conj())


class Placed(NamedTuple):
    """A product, and its factors' coordinates: in the samples' bases first, then beyond those."""

    product: LowRank
    coordinates: LowRank


def _residual(sample: StripSample, left: Array, right: Tall) -> float:
    """Return the squared error on a sample's columns of a model with these left coordinates."""
    difference = left @ right[sample.lines].T
    difference[: len(sample.s)] -= sample.s[:, None] * sample.right.T
    return energy(difference) + sample.discarded


def _in_basis(basis: Tall, factor: Tall, loss: float) -> Array:
    """Return a factor's coordinates in an orthonormal basis, and then beyond it."""
    triangle, inside, beyond = project_onto(basis, factor, loss)
    return np.vstack([invert_triangular(triangle) @ inside, beyond])


class Validation:
    """How a fit stands on the strips, and on test tiles.

    Attributes
    ----------
    model
        The whole fit.
    rank, error
        Where the goal cuts the model, and the error there.
    full_error
        The error of the model before that.
    """

    def __init__(self, samples: Samples, goal: Goal, fit: CrossFit, tiles: Holdout) -> None:
        self._samples, self._goal, self.fit = samples, goal, fit
        self._tiles = samples.unseen(tiles)
        self._lines = Known(samples.rows.lines, samples.columns.lines)
        self.model = Singular(
            Product(samples.columns.basis, fit.left), fit.s, Product(samples.rows.basis, fit.right)
        )
        whole = self._terms(slice(None))
        self._total = control_of(whole.product, self._tiles, self._lines, whole.coordinates)
        self.full_error = self._error(whole)
        self.rank = min(len(fit.s), goal.rank or len(fit.s))
        if (tol := goal.tol) is not None and self.full_error.high < tol:
            guess = rank_for(fit.s, (tol**2 - self.full_error.high**2) * energy(fit.s))
            self.rank = least_that(lambda rank: self._error_at(rank).high <= tol, guess, self.rank)
        self._at_rank = self._error_at(self.rank)

    def _terms(self, terms: slice) -> Placed:
        (rows, columns), (left, s, right) = self._samples, self.fit
        coordinates = LowRank(left[:, terms] * s[terms], right[:, terms])
        factors = Product(columns.basis, coordinates.left[:]), Product(rows.basis, right[:, terms])
        return Placed(LowRank(*factors), coordinates)

    def _error_at(self, rank: int) -> ErrorEstimate:
        if rank == len(self.fit.s):
            return self.full_error
        return self._error(self._terms(slice(rank)), self._terms(slice(rank, None)))

    @property
    def harmless_loss(self) -> float:
        """A relative error that would not show beside the fit's."""
        return _HARMLESS * self.full_error.value

    def peaks(self) -> tuple[Array, Array]:
        """Return the unread rows and columns where the whole fit is far worse than elsewhere."""
        return self._tiles.peaks(self._tiles.values - self._tiles.predict(self.model.product()))

    def placed(self, product: LowRank) -> Placed:
        """Return any product that is near the model, with its coordinates."""
        (rows, columns), loss = self._samples, self.harmless_loss
        left = _in_basis(columns.basis, product.left, loss)
        return Placed(product, LowRank(left, _in_basis(rows.basis, product.right, loss)))

    def error_of(self, other: Placed) -> ErrorEstimate:
        """Estimate the error of a product that was placed among the same strips."""
        own = self._terms(slice(None))
        padded = (
            np.pad(mine[:], ((0, theirs.shape[0] - mine.shape[0]), (0, 0)))
            for mine, theirs in zip(own.coordinates, other.coordinates, strict=True)
        )
        beyond = Placed(own.product.minus(other.product), LowRank(*padded).minus(other.coordinates))
        return self._error(other, beyond)

    def _error(self, model: Placed, beyond: Placed | None = None) -> ErrorEstimate:
        """Estimate a model's error; ``beyond`` is what a better model adds to it."""
        known = self._on_strips(model)
        control = beyond and control_of(beyond.product, self._tiles, known, beyond.coordinates)
        predicted = self._tiles.predict(model.product)
        return estimate_error(self._tiles, predicted, known, self._total, control)

    def _residuals(self, model: Placed) -> Array:
        """Return a model's squared error on the row strips, and on the column strips."""
        (rows, columns), (left, right) = self._samples, model.coordinates
        on_rows = _residual(rows, right[:], model.product.left)
        return np.array([on_rows, _residual(columns, left[:], model.product.right)])

    def _on_strips(self, model: Placed) -> Known:
        """Return the sums over both ways' strips, with what they share counted once."""
        rows, columns = self._samples
        read = columns.basis[rows.lines] * columns.s
        left = np.hstack([read, model.product.left[rows.lines]])
        right = np.hstack([columns.right, -model.product.right[columns.lines]])
        discarded = columns.discarded * len(rows.lines) / rows.partition.size
        shared = (energy(r_only(left) @ right.T) if left.size else 0.0) + discarded
        residuals = self._residuals(model)
        residual = max(residuals.sum() - shared, residuals.max())
        total = max(rows.energy - energy(read) - discarded, 0) * (1 - rows.scattered_share)
        # What was filled in adds next to nothing to the residual, and must not add to the total.
        total += columns.energy * (1 - columns.scattered_share)
        return self._lines._replace(residual=float(residual), total=total)

    @property
    def at_rounding_level(self) -> bool:
        """Whether there are no more digits to be had."""
        return self._at_rank.value <= FIT_ROUNDING * rounding_level(self.model.left.dtype)

    @property
    def _judged_rank(self) -> int:
        met = self._goal.tol is not None and self._at_rank.high <= self._goal.tol
        return self.rank if met else self._goal.rank or self.rank

    @cached_property
    def _misfits(self) -> tuple[Array, Array]:
        """Squared errors on (columns read, rows read): the model's, then each sample's SVD's."""
        samples, rounding = self._samples[::-1], rounding_level(self.model.left.dtype) ** 2
        least = np.array([rounding * s.energy for s in samples]) + np.finfo(float).tiny
        tails = np.array([sample.tail(self._judged_rank) for sample in samples])
        return self._residuals(self._terms(slice(self.rank)))[::-1] + least, tails + least

    @property
    def shortfalls(self) -> Array:
        """Return (error / best)^2 - 1, as the parts due to too few rows and to too few columns.

        What the model misses of the columns read, beyond what their own SVD of its rank does, more
        rows would give it. The two are measured on the same entries, so that it matters little how
        typical those are.
        """
        residuals, tails = self._misfits
        return np.asarray(np.maximum(residuals / tails - 1, 0))

    @property
    def avoidable(self) -> Array:
        """Return the squared relative errors that more rows and that more columns would remove.

        What the test tiles show and the strips do not could be due to either, and is shared.
        """
        residuals, tails = self._misfits
        energies = np.array([sample.energy or 1 for sample in self._samples[::-1]])
        shown = np.maximum(residuals - tails, 0) / energies
        unexplained = self._at_rank.value**2 - self.floors.max() ** 2 - shown.sum()
        return np.asarray(shown + max(unexplained, 0) / 2)

    @property
    def total_energy(self) -> float:
        """An estimate of the matrix's squared norm: the model's, and what that leaves.

        Only the second rests on the strips, which overstate it if they were chosen for their size.
        """
        by_strips = np.mean([s.energy * s.partition.size / len(s.lines) for s in self._samples])
        return energy(self.fit.s) + min(self.full_error.value, 1) ** 2 * float(by_strips)

    @cached_property
    def floors(self) -> Array:
        """The best error by each way's strips, if they are typical in size or in their spectrum."""
        estimates = []
        for sample, own_want in zip(self._samples, self.shortfalls, strict=True):
            typical = self.total_energy * len(sample.lines) / sample.partition.size
            # What was filled in has no noise.
            tail = sample.tail(self._judged_rank) / (1 - sample.scattered_share)
            # Lines chosen for their size have more than their share of signal, perhaps of noise.
            size = max(math.sqrt(sample.energy) * math.sqrt(typical), typical)
            share = tail / size if tail and size else 0.0
            # A sample's own SVD fits its noise, and so flatters by about what it costs the rest.
            estimates.append(share * min(1 + own_want, _MOST_FLATTERY))
        return np.sqrt(estimates)

    def _by_shortfalls(self, optimism: float) -> float:
        avoidable = float(np.prod(1 + self.shortfalls)) - 1
        avoidable *= _MIRRORED_OPTIMISM if self._samples.columns.reader.symmetric else 1
        return self._at_rank.value / math.sqrt(1 + optimism * avoidable)

    def _by_fuller_model(self, full_error: float) -> float:
        total = self.total_energy
        between = math.sqrt(energy(self.fit.s[self.rank :]) / total) if total else 0.0
        return best_from_fuller(self._at_rank.value, full_error, between)

    @cached_property
    def error(self) -> ErrorEstimate:
        """The error at the rank, with an estimate of the best."""
        error = self._at_rank
        if self.at_rounding_level:
            return replace(error, best=error.value)
        by_strips = min(self._by_shortfalls(1), float(self.floors.max()))
        return replace(error, best=max(by_strips, self._by_fuller_model(self.full_error.value)))

    @property
    def stated_error(self) -> ErrorEstimate:
        """The error, with an interval that also reaches what the strips show.

        Tiles can miss the few chunks where most of the error is, and a search is likelier to stop
        when they do. Whole strips cross those chunks, and the fit, having seen them, flatters them.
        """
        error, energies = self.error, [sample.energy or math.inf for sample in self._samples]
        on_strips = math.sqrt(min(self._residuals(self._terms(slice(self.rank))) / energies))
        if self._goal.tol is not None or not 0 < error.value < on_strips:
            return error
        return replace(error, high=error.high * on_strips / error.value)

    @cached_property
    def least_best(self) -> float:
        """A cautious estimate of the best error, which the promise is judged against."""
        if self.at_rounding_level:
            return self._at_rank.value
        by_strips = min(self._by_shortfalls(_OPTIMISM), float(self.floors.max()))
        return max(by_strips, self._by_fuller_model(self.full_error.high))

    def overshoot(self, within: float) -> float:
        """Return the avoidable error over what ``within`` allows."""
        return overshoot(self.error.value, self.least_best, within)
