"""What is done to the columns: centring, scaling and weighting, and the moments that those need.

The source's rows are *samples*, and its columns *variables*. A panel of whole variables knows its
own moments. A panel of samples does not, so those are all treated by the moments of the first, and
the difference is corrected after the pass.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine, Moments
from lazycur._linalg.dense import double, squared
from lazycur._linalg.tall import Computed, Tall, WritableTall, map_blocks
from lazycur._oracle.reader import Reader
from lazycur._types import Array, DType, Index

#: In deviations. Taking a smaller mean off a sum of squares costs at most one digit.
_LARGE_MEAN = 3
#: What is stored of each variable: its three moments, and the two numbers of the map applied to it.
FIGURES_PER_VARIABLE = 5


def _least(dtype: DType) -> float:
    """Return the least magnitude whose square keeps all its digits in sums of this type."""
    limits = np.finfo(dtype)
    return math.sqrt(float(limits.tiny) / float(limits.eps))


@dataclass(frozen=True, repr=False, eq=False)
class Treatment:
    """Whether the variables are centred, scaled and weighted."""

    center: bool = False
    scale: bool = False
    weights: Array | None = None  #: in units of ``weight_unit``
    weight_unit: float = 1.0

    @classmethod
    def of(cls, center: bool, scale: bool, weights: Array | None) -> "Treatment":
        """Return a treatment whose weights are near 1, so that no square overflows by them."""
        if weights is None:
            return cls(center, scale)
        unit = 2.0 ** round(math.log2(weights.max()))
        return cls(center, scale, weights / unit, unit)

    def __repr__(self) -> str:
        weights = (
            None if self.weights is None else hashlib.sha256(self.weights.tobytes()).hexdigest()
        )
        return f"center={self.center}, scale={self.scale}, weights={weights}"

    @property
    def changes(self) -> bool:
        """Whether anything is done at all."""
        return self.center or self.scale or self.weights is not None

    def of_variables(self, variables: Index) -> "Treatment":
        """Return the same for some of the variables."""
        return self if self.weights is None else replace(self, weights=self.weights[variables])

    def means(self, moments: Moments) -> Array:
        """Return what is subtracted from each variable."""
        return moments.means if self.center else np.zeros_like(moments.means)

    def divisors(self, moments: Moments, dtype: DType) -> Array:
        """Return what each variable is divided by. A constant one is left as it is."""
        return np.where(moments.varying(dtype) & self.scale, moments.deviations, 1.0)

    def factors(self, moments: Moments, dtype: DType) -> Array:
        """Return what each centred variable is multiplied by."""
        weights = 1.0 if self.weights is None else self.weights
        return np.asarray(weights / self.divisors(moments, dtype))

    def affine(self, moments: Moments, dtype: DType, sparse: bool) -> Affine:
        """Return the part of the treatment that is applied to the entries themselves.

        Of sparse variables, only those with a large mean are shifted. They are nearly full anyway,
        and only their means could cancel digits if taken off later.
        """
        shifted = not sparse or np.abs(moments.means) > _LARGE_MEAN * moments.deviations
        return Affine.towards(self.means(moments), self.factors(moments, dtype), shifted, dtype)

    def energy(self, moments: Moments, dtype: DType) -> float:
        """Return the squared norm of the observed entries, once treated."""
        energies = moments.energies_about(self.means(moments))
        return float(energies @ squared(self.factors(moments, dtype)))


def provisional(treatment: Treatment, moments: Moments, dtype: DType, sparse: bool) -> Affine:
    """Return a map from some samples. Variables that they say nothing of are taken as typical."""
    seen, varying = moments.counts > 0, moments.varying(dtype)
    if varying.any():
        means = np.where(seen, moments.means, np.median(moments.means[seen].real))
        variances = moments.deviations**2
        variances = np.where(varying, variances, np.median(variances[varying]))
        moments = Moments(np.ones_like(moments.counts), means, variances)
    return treatment.affine(moments, dtype, sparse)


class Described(NamedTuple):
    """Some variables, once a pass has seen them."""

    treatment: Treatment
    moments: Moments
    applied: Affine  #: what that pass did to their panels
    dtype: DType

    @property
    def factors(self) -> Array:
        """What each centred variable is to be multiplied by."""
        return self.treatment.factors(self.moments, self.dtype)

    @property
    def rescaling(self) -> Array:
        """What the panels' variables must be multiplied by to have that scale."""
        applied = self.applied.factors.real
        return np.asarray(
            np.divide(self.factors, applied, out=np.zeros(len(applied)), where=applied != 0)
        )

    @property
    def offsets(self) -> Array:
        """What the panels still had of the means."""
        return np.asarray(self.applied.offsets(self.moments.means) * (self.moments.counts > 0))

    @property
    def statistics(self) -> Array:
        """The means and the divisors. A divisor of 0 marks a variable that is not scaled."""
        treatment, moments = self.treatment, self.moments
        divisors = np.where(moments.varying(self.dtype) & treatment.scale, moments.deviations, 0)
        return np.column_stack([treatment.means(moments), divisors])


@dataclass(frozen=True)
class Variables:
    """The moments of all the variables, in a table that is on disk if they are very many."""

    treatment: Treatment
    table: WritableTall
    dtype: DType  #: the matrix's

    @classmethod
    def blank(cls, treatment: Treatment, count: int, reader: Reader) -> "Variables":
        """Return a table to be filled; or, where nothing is treated, one that needs no memory."""
        shape, dtype = (count, FIGURES_PER_VARIABLE), double(reader.dtype)
        if treatment.changes:
            return cls(treatment, reader.allocate(shape, dtype), reader.dtype)
        return cls(
            treatment, np.broadcast_to(np.array([1, 0, 0, 0, 1], dtype), shape), reader.dtype
        )

    def __getitem__(self, variables: Index) -> Described:
        counts, means, scatters, origins, factors = np.ascontiguousarray(self.table[variables].T)
        return Described(
            self.treatment.of_variables(variables),
            Moments(counts.real, means, scatters.real),
            Affine(origins.astype(self.dtype), factors.astype(self.dtype)),
            self.dtype,
        )

    def record(self, variables: Index, moments: Moments, applied: Affine) -> None:
        """Store what is known of some variables."""
        self.table[variables] = np.array([*moments, *applied]).T

    def move_means(self, variables: Index, means: Array) -> float:
        """Replace some variables' means; return how much that adds to their observed energy."""
        some = self[variables]
        self.record(variables, some.moments._replace(means=means), some.applied)
        steps = squared((means - some.moments.means) * some.factors)
        return float(some.moments.counts @ steps) if self.treatment.center else 0.0

    def energy(self) -> float:
        """Return the squared norm of the observed entries, once treated.

        Entries are scaled so that the largest can be squared. If those are constant, centring
        removes them, and what is left may be too small to square.
        """

        def of_block(variables: slice) -> tuple[float, bool]:
            some = self[variables]
            means, constant = np.abs(some.moments.means), ~some.moments.varying(self.dtype)
            underflow = (constant & (means > 0) & (means < _least(double(self.dtype)))).any()
            return some.treatment.energy(some.moments, self.dtype), bool(underflow)

        energies, underflows = zip(*map_blocks(of_block, self.table), strict=True)
        total, lost = sum(energies, 0.0), any(underflows)
        vanishes = (total or lost) and total < _least(self.dtype) ** 2
        if (self.treatment.center and vanishes) or (self.treatment.scale and lost):
            raise ValueError(
                f"some columns are too many orders of magnitude above the others for {self.dtype} "
                "to hold the variances of both; if they hold a fill value, such as NetCDF's "
                "9.96921e36, give it to as_oracle as missing=, and otherwise rescale them"
            )
        return float(total)

    def statistics(self) -> Tall:
        """Return `Described.statistics` of all the variables."""
        return Computed(self.table, self._statistics)

    def _statistics(self, variables: Index) -> Array:
        return self[variables].statistics
