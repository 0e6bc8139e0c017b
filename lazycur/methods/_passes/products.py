"""The treated matrix, upright, once its moments are known: products with it, a pass each."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine, without_gaps
from lazycur._linalg.dense import adjoint, double
from lazycur._linalg.tall import Tall
from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.factors import among
from lazycur._results.report import no_indices
from lazycur._types import Array, Block, Index
from lazycur.methods._passes.compression import residual_energy
from lazycur.methods._passes.sweep import groups_per_panel, panels
from lazycur.methods._passes.treatment import Survey, Treatment

#: Rows of a panel for each vector, so that sending and adding its product costs little beside it.
_ROWS_PER_VECTOR = 8


class Products(NamedTuple):
    """What one pass gives for orthonormal vectors V."""

    image: Tall  #: ``B V``
    back: Array  #: ``B^H B V``
    outside: float  #: the energy of B outside the span of V and earlier vectors, if asked for


class _Panel(NamedTuple):
    """How to treat a panel: by a map of its entries, less ``outer(down, across)``."""

    affine: Affine
    by_variable: bool
    down: Array
    across: Array
    missing_samples: Array  #: a mask
    missing_variables: Array

    def treated(self, block: Block) -> Block:
        """Map a block of samples by variables, with zeros for the lines that are missing."""
        mapped = self.affine(block)
        if mapped is block or not isinstance(mapped, np.ndarray):
            return without_gaps(mapped)
        # Several times faster than looking for NaN.
        mapped[self.missing_samples] = 0
        if self.missing_variables.any():
            np.copyto(mapped, 0, where=self.missing_variables)
        return mapped


def _products(
    how: _Panel, vectors: Array, earlier: tuple[Array, Array] | None, raw: Block
) -> tuple[Array, Array, float]:
    panel = how.treated(raw.T).T if how.by_variable else how.treated(raw)
    image = np.asarray(panel @ vectors)
    image -= np.outer(how.down, how.across @ vectors)
    back = np.asarray(adjoint(image) @ panel)
    back -= np.outer(adjoint(image) @ how.down, how.across)
    outside = 0.0
    if earlier is not None:
        left = np.column_stack([earlier[0], image, how.down])
        right = np.vstack([adjoint(earlier[1]), adjoint(vectors), how.across])
        outside = residual_energy(panel, left, right)
    return image, back, outside


@dataclass(frozen=True)
class TreatedMatrix:
    """The upright matrix B. What is missing throughout counts as zero."""

    reader: Reader  #: upright, and filling any scattered gaps
    treatment: Treatment
    survey: Survey
    by_variable: bool
    hold: bool  #: whether to keep the chunks for the next pass

    @cached_property
    def energy(self) -> float:
        """The squared Frobenius norm, over the entries that were observed."""
        return self.treatment.energy(self.survey.moments, self.reader.dtype)

    @cached_property
    def affine(self) -> Affine:
        """The part of the treatment that is applied to the entries."""
        reader = self.reader
        return self.treatment.affine(self.survey.moments, reader.dtype, reader.density < 1)

    @cached_property
    def rescaling(self) -> Array:
        """What the variables of the surveyed panels must be multiplied by to have B's scale."""
        wanted = self.treatment.factors(self.survey.moments, self.reader.dtype)
        applied = self.survey.applied.factors.real
        return np.asarray(np.divide(wanted, applied, out=np.zeros(len(wanted)), where=applied != 0))

    @cached_property
    def _offsets(self) -> Array:
        offsets = self.affine.offsets(self.treatment.means(self.survey.moments))
        return offsets.astype(self.reader.dtype)

    def live(self, samples: Index) -> Array:
        """Return 1 for each of some samples, or 0 if it is missing throughout."""
        missing = among(as_array(samples), self.survey.missing_samples)
        return (~missing).astype(self.reader.dtype)

    def _panel(self, rows: Index) -> _Panel:
        everything = slice(0, self.reader.shape[1])
        samples, variables = (everything, rows) if self.by_variable else (rows, everything)
        affine = Affine(self.affine.origins[variables], self.affine.factors[variables])
        live, offsets = self.live(samples), self._offsets[variables]
        down, across = (offsets, live) if self.by_variable else (live, offsets)
        unseen = self.survey.moments.counts[variables] == 0
        return _Panel(affine, self.by_variable, down, across, live == 0, unseen)

    def times(self, vectors: Array, earlier: tuple[Tall, Array] | None) -> Products:
        """Multiply by B and then by its adjoint, in one pass.

        Given the image of some ``earlier`` vectors, and those, it also adds up what all leave.
        """
        reader, (height, width), count = self.reader, self.reader.shape, vectors.shape[1]
        image = reader.allocate((height, count), reader.dtype)
        back, outside = np.zeros((count, width), double(reader.dtype)), 0.0
        step = groups_per_panel(reader, slice(0, width), _ROWS_PER_VECTOR * count)
        jobs = (
            Job(
                rows,
                slice(0, width),
                partial(
                    _products,
                    self._panel(rows),
                    vectors,
                    earlier and (earlier[0][rows], earlier[1]),
                ),
                sparse=True,
                cache=self.hold,
            )
            for rows in panels(reader, step, no_indices())
        )
        for job, (image_part, back_part, outside_part) in reader.map(jobs):
            image[job.rows] = image_part
            back += back_part
            outside += float(outside_part)
        return Products(image, np.ascontiguousarray(adjoint(back), reader.dtype), outside)
