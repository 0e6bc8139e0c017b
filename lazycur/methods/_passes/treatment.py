"""What is done to the columns, and a reader that does it while it learns their moments.

Panels run along whichever axis the chunks favour, so the algorithms see an *upright* matrix whose
rows are streamed: the source, or its transpose. The source's rows are *samples*, and its columns
*variables*. A panel of whole variables knows its own moments. A panel of samples does not, so those
are all treated by the moments of the first, and the difference is made up after the pass.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine, Moments, observed_counts
from lazycur._linalg.dense import squared
from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Job, Reducer
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._types import Array, Block, DType, Index

#: In deviations. Taking a smaller mean off a sum of squares costs at most one digit.
_LARGE_MEAN = 3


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


def _provisional(treatment: Treatment, moments: Moments, dtype: DType, sparse: bool) -> Affine:
    """Return a map from some samples. Variables that they say nothing of are taken as typical."""
    seen, varying = moments.counts > 0, moments.varying(dtype)
    if varying.any():
        means = np.where(seen, moments.means, np.median(moments.means[seen].real))
        variances = moments.deviations**2
        variances = np.where(varying, variances, np.median(variances[varying]))
        moments = Moments(np.ones_like(moments.counts), means, variances)
    return treatment.affine(moments, dtype, sparse)


class Survey(NamedTuple):
    """What a pass found out about the matrix."""

    moments: Moments  #: of the variables
    missing_samples: Array  #: those in which nothing was observed
    samples: int  #: the number of the others
    applied: Affine  #: what was done to the panels

    @property
    def gaps(self) -> int:
        """The missing entries outside the samples and variables that are missing throughout."""
        counts = self.moments.counts
        return int(self.samples * np.count_nonzero(counts) - counts.sum())

    @property
    def missing_variables(self) -> Array:
        """The variables in which nothing was observed."""
        return np.flatnonzero(self.moments.counts == 0)


def _surveyed(
    treatment: Treatment,
    affine: Affine | None,
    by_variable: bool,
    sparse: bool,
    reduce: Reducer,
    panel: Block,
) -> tuple[Any, ...]:
    """Return a panel's moments and missing samples, and what ``reduce`` makes of it treated."""
    block = panel.T if by_variable else panel
    moments, missing = Moments.of(block), no_indices()
    if moments.counts.max() < block.shape[0]:  # one complete variable shows that none is missing
        missing = np.flatnonzero(observed_counts(block.T) == 0)
    if by_variable:
        return *moments, missing, *reduce(treatment.affine(moments, block.dtype, sparse)(block).T)
    affine = affine or _provisional(treatment, moments, block.dtype, sparse)
    return *moments, missing, *reduce(affine(block))


class Surveyor(Reader):
    """A reader of upright panels of whole rows, which treats each before its job reduces it.

    A panel that is read again is counted once.
    """

    def __init__(self, upright: Reader, treatment: Treatment, by_variable: bool, hold: bool):
        vars(self).update(vars(upright))
        self._treatment, self._by_variable, self._hold = treatment, by_variable, hold
        self._sparse = self.density < 1
        self._moments = Moments.empty(self.shape[0 if by_variable else 1], self.dtype)
        self._missing = np.arange(self.shape[1]) if by_variable else no_indices()
        self._counted = np.zeros(self.grid.rows.count, bool)
        self._samples = 0
        self._affine: Affine | None = None

    def with_gaps(self) -> "Surveyor":
        """Return this reader, whose gaps are those of the one that it was made from."""
        return self

    def combines(self, returned: float) -> bool:
        """Never, as each panel's moments are counted on their own."""
        return False

    def map(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Run the jobs on treated panels."""
        waiting = iter(jobs)
        # Samples go one panel at a time until some have set the map for all.
        while not self._by_variable and self._affine is None and (job := next(waiting, None)):
            yield from self._run([job])
        yield from self._run(waiting)

    def _run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        fields = len(Moments._fields)
        for job, values in super().map(self._wrapped(job) for job in jobs):
            self._count(job.rows, Moments(*values[:fields]), values[fields])
            yield job.tag, values[fields + 1 :]

    def _wrapped(self, job: Job) -> Job:
        assert job.reduce is not None
        treatment = self._treatment.of_variables(job.rows if self._by_variable else job.columns)
        reduce = partial(
            _surveyed, treatment, self._affine, self._by_variable, self._sparse, job.reduce
        )
        return replace(job, reduce=reduce, tag=job, cache=job.cache or self._hold, single=False)

    def _count(self, rows: Index, moments: Moments, missing: Array) -> None:
        groups = self.grid.rows.touched(rows)
        if self._counted[groups].any():
            return
        self._counted[groups] = True
        if self._by_variable:
            for held, values in zip(self._moments, moments, strict=True):
                held[rows] = values
            self._missing = np.intersect1d(self._missing, missing, assume_unique=True)
            self._samples = self.shape[1] - len(self._missing)
            return
        if self._affine is None and moments.counts.any():
            self._affine = _provisional(self._treatment, moments, self.dtype, self._sparse)
        self._moments = self._moments.plus(moments)
        self._missing = np.append(self._missing, as_array(rows)[missing])
        self._samples += len(as_array(rows)) - len(missing)

    @property
    def has_scattered_gaps(self) -> bool:
        """Whether any gap so far lies outside the samples and variables that are all missing."""
        counts = self._moments.counts
        return bool(((counts > 0) & (counts < self._samples)).any())

    def survey(self) -> Survey:
        """Return what the panels add up to."""
        applied = self._affine or self._treatment.affine(self._moments, self.dtype, self._sparse)
        return Survey(self._moments, np.sort(self._missing), self._samples, applied)
