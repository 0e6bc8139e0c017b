"""A reader that treats each panel before its job sees it, and adds up the variables' moments."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from lazycur._linalg.columns import Affine, Moments
from lazycur._oracle.indices import length
from lazycur._oracle.jobs import Combiner, Job, Reducer
from lazycur._oracle.reader import Reader
from lazycur._types import Array, Block, Index
from lazycur.methods._passes.treatment import Treatment, Variables, provisional

_MOMENTS = len(Moments._fields)


def _of_variables(
    sparse: bool, reduce: Reducer, panel: Block, treatment: Treatment, *given: Any
) -> tuple[Any, ...]:
    """Return the moments of a panel of whole variables, and what ``reduce`` makes of it treated."""
    moments = Moments.of(panel.T)
    return *moments, *reduce(
        treatment.affine(moments, panel.dtype, sparse)(panel.T, overwrite=True).T, *given
    )


def _of_samples(
    how: Affine | Treatment, sparse: bool, reduce: Reducer, panel: Block, *given: Any
) -> tuple[Any, ...]:
    """Do the same for a panel of samples. The first one makes the map from its own moments."""
    moments = Moments.of(panel)
    affine = how if isinstance(how, Affine) else provisional(how, moments, panel.dtype, sparse)
    return *moments, *reduce(affine(panel, overwrite=True), *given)


def _combined(
    by_variable: bool, combine: Combiner, values: Iterable[tuple[Array, ...]]
) -> tuple[Any, ...]:
    seen: list[Moments] = []

    def without_moments(part: tuple[Array, ...]) -> tuple[Array, ...]:
        moments = Moments(*part[:_MOMENTS])
        seen.append(moments if by_variable or not seen else seen.pop().plus(moments))
        return part[_MOMENTS:]

    rest = combine(map(without_moments, values))
    return *map(np.concatenate, zip(*seen, strict=True)), *rest


class Surveyor(Reader):
    """A reader of one band of an upright matrix. `finish` must follow its last panel."""

    def __init__(self, upright: Reader, band: Index, variables: Variables, by_variable: bool):
        vars(self).update(vars(upright))
        self._band, self._variables, self._by_variable = band, variables, by_variable
        self._treatment = variables.treatment.of_variables(slice(None) if by_variable else band)
        self._sparse = self.density < 1
        self._affine: Affine | None = None
        self.start_over()

    def start_over(self) -> None:
        """Forget the samples so far."""
        self._moments = Moments.empty(0 if self._by_variable else length(self._band), self.dtype)

    def with_gaps(self) -> "Surveyor":
        """Return this reader, whose gaps are those of the one that it was made from."""
        return self

    @property
    def _knows_map(self) -> bool:
        return self._by_variable or self._affine is not None

    def combines(self, returned: float) -> bool:
        """Tell whether jobs are better combined where they run: never before the map is set."""
        return self._knows_map and super().combines(returned)

    def map(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Run the jobs on treated panels."""
        waiting = iter(jobs)
        # Samples go one panel at a time until some have set the map for all.
        while not self._knows_map and (job := next(waiting, None)):
            yield from self._run([job])
        yield from self._run(waiting)

    def _run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        # Jobs that share a reducer still do, so that it travels to a cluster once.
        wrap = partial(self._wrapped, lru_cache(1)(self._treating))
        return itertools.starmap(self._counted, super().map(map(wrap, jobs)))

    def _treating(self, reduce: Reducer) -> Reducer:
        if self._by_variable:
            return partial(_of_variables, self._sparse, reduce)
        return partial(_of_samples, self._affine or self._treatment, self._sparse, reduce)

    def _wrapped(self, treating: Callable[[Reducer | None], Reducer], job: Job) -> Job:
        own = (self._treatment.of_variables(job.rows),) if self._by_variable else ()
        return replace(
            job,
            reduce=treating(job.reduce),
            tag=job,
            single=False,
            scratch=True,
            given=(*own, *job.given),
            parts=tuple(self._wrapped(treating, part) for part in job.parts),
            combine=job.combine and partial(_combined, self._by_variable, job.combine),
        )

    def _counted(self, job: Job, values: tuple[Array, ...]) -> tuple[Job, tuple[Array, ...]]:
        moments, treatment = Moments(*values[:_MOMENTS]), self._treatment
        if self._by_variable:
            applied = treatment.of_variables(job.rows).affine(moments, self.dtype, self._sparse)
            self._variables.record(job.rows, moments, applied)
        else:
            if self._affine is None and moments.counts.any():
                self._affine = provisional(treatment, moments, self.dtype, self._sparse)
            self._moments = self._moments.plus(moments)
        return job.tag, values[_MOMENTS:]

    def finish(self) -> None:
        """Store the moments that the panels of samples add up to."""
        if not self._by_variable:
            moments = self._moments
            applied = self._affine or self._treatment.affine(moments, self.dtype, self._sparse)
            self._variables.record(self._band, moments, applied)


@contextmanager
def surveying(
    upright: Reader, band: Index, variables: Variables, by_variable: bool
) -> Iterator[Reader]:
    """Give the reader for one pass over a band: the plain one, where nothing is treated."""
    if not variables.treatment.changes:
        yield upright
        return
    surveyor = Surveyor(upright, band, variables, by_variable)
    yield surveyor
    surveyor.finish()
