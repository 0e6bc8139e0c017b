"""The exact SVD of a matrix that is read in one piece."""

from functools import partial

import numpy as np

from lazycur._linalg.dense import adjoint, energy
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._types import Array, Block
from lazycur.methods._passes.compression import EXACT, compress, leading_rows
from lazycur.methods._passes.gap_tally import GapTally
from lazycur.methods._passes.gaps import fill_gaps
from lazycur.methods._passes.sweep import Swept
from lazycur.methods._passes.width import Width


def _factorised(width: Width, spare: bool, seed: int, block: Block) -> tuple[Array | float, ...]:
    rng = np.random.default_rng(seed)
    filled = fill_gaps(block, None, width, rng)
    q, b, discarded = compress(filled, None, width, EXACT._replace(spare=spare), rng)
    s, vectors = leading_rows(b)
    scores = b @ vectors
    discarded += energy(b - scores @ adjoint(vectors))
    return q @ (scores / s).astype(q.dtype), s, vectors.conj(), discarded, *filled.report()


def take_whole(reader: Reader, width: Width, spare: bool, rng: np.random.Generator) -> Swept:
    """Return what a sweep of all the columns would, with ``spare`` directions if so asked."""
    m, n = reader.shape
    reduce = partial(_factorised, width, spare, int(rng.integers(2**62)))
    job = Job(slice(0, m), slice(0, n), reduce, sparse=True, cache=False)
    ((_, (left, s, right, discarded, *report)),) = reader.with_gaps().map([job])
    gaps = GapTally(n)
    gaps.add(job.rows, report)
    return Swept(left, s, right, float(discarded), no_indices(), left[:, :0], gaps.total())
