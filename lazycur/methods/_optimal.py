"""The randomised optimal CUR of Boutsidis and Woodruff."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse

from lazycur import cores
from lazycur._goal import Cost, Goal, Selection
from lazycur._linalg.dense import row_energies, truncated_svd
from lazycur._linalg.lowrank import LowRank, recompress
from lazycur._linalg.qr import gram, orthonormal
from lazycur._linalg.sparsification import first_stage, sparsify
from lazycur._linalg.tall import materialise, per_row
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._sketching.drawing import Columns, add_adaptively, exactly
from lazycur._sketching.passes import coordinates_in, multiply
from lazycur.methods._base import Method

_PASSES = 7


@dataclass(frozen=True)
class Optimal(Method):
    """Boutsidis and Woodruff's CUR in input-sparsity time: seven passes, and one for the core.

    A sparse embedding gives approximate right singular vectors. Columns are drawn by their
    leverage, thinned by BSS sampling, and topped up by adaptive sampling. The same is done for the
    rows, from the best rank-k subspace within the columns' span. The core has rank k. With O(k /
    eps) rows and columns, the squared error is within 1 + eps of the best, with constant
    probability.

    Where the slides are silent: the embedding has 20 k + 20 rows; 16 k ln(20 k) are drawn by
    leverage; BSS keeps half of those wanted, between k + 1 and 4 k, or pivoted QR does if only k
    are wanted. Departures: residual norms, the rank-k subspace and the core are computed exactly in
    passes, not from further sketches, and adaptive draws are without replacement.
    """

    name: ClassVar[str] = "optimal"
    _own_core: ClassVar[cores.CoreMethod] = cores.Projection()

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        # Each side is read in two parts.
        first = first_stage(goal.rows, goal.first_rank), first_stage(goal.columns, goal.first_rank)
        grid = reader.grid
        return Cost.fixed(
            _PASSES * grid.size + grid.cross_cost(*first) + grid.cross_cost(goal.rows, goal.columns)
        )

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        rank, height = goal.first_rank, reader.shape[0]
        size = 20 * rank + 20
        buckets = rng.integers(size, size=height) if size < height else np.arange(height)
        signs = rng.choice([-1, 1], height).astype(reader.dtype)
        embedding = scipy.sparse.csr_array(
            (signs, buckets, np.arange(height + 1)), (height, min(size, height))
        )
        right, _ = orthonormal(multiply(reader.T, embedding).values, reader.allocate, rank)
        columns = _choose(
            reader, LowRank(coordinates_in(reader.T, right).values, right), goal.columns, rng
        )
        basis, _ = orthonormal(columns.values, reader.allocate)
        best = recompress(LowRank(basis, coordinates_in(reader, basis).values), rank).T.product()
        model = LowRank(*(materialise(factor, reader.allocate) for factor in best))
        rows = _choose(reader.T, model, goal.rows, rng)
        return Selection(Skeleton(rows.indices, columns.indices, columns.values, rows.values))


def _choose(reader: Reader, model: LowRank, count: int, rng: np.random.Generator) -> Columns:
    """Choose columns, given a rank-k projection of the matrix with an orthonormal right factor."""
    if not model.rank:
        return Columns.none(reader)
    overlaps, energies = coordinates_in(reader, model.left)
    draws = math.ceil(16 * model.rank * math.log(20 * model.rank))
    drawn = exactly(per_row(row_energies, model.right), draws, rng)
    vectors = model.right[drawn.indices]
    # Each drawn column's distance from the model, by expanding the square.
    cross_terms = np.einsum("tk,tk->t", overlaps[drawn.indices], vectors.conj()).real
    model_terms = np.einsum("tk,tk->t", vectors.conj() @ gram(model.left), vectors).real
    residuals = np.maximum(energies[drawn.indices] - 2 * cross_terms + model_terms, 0)
    sample_basis, _, _ = truncated_svd(vectors * drawn.scales[:, None])
    kept = sparsify(sample_basis, residuals * drawn.scales**2, first_stage(count, model.rank))
    held = Columns.read(reader, drawn.indices[kept])
    return add_adaptively(reader, held, count - len(kept), rng)
