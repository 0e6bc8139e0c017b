"""The randomised optimal CUR of Boutsidis and Woodruff."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse

from lazycur import cores
from lazycur._checks import check_above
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
from lazycur._types import Block
from lazycur.methods._base import Method

_PASSES = 7  # 2 for the first subspace, 1 for the second, and 2 to choose on each side
# BSS sampling of 4 k lines leaves at most 1 + 1 / (1 - sqrt(1 / 4))^2 times the squared error.
_BSS_PER_RANK, _BSS_FACTOR = 4, 5
_EMBEDDING_PER_RANK = 20  # it need give only a constant factor, which the later stages improve


@dataclass(frozen=True)
class _WithinEps(Method):
    """A method of Boutsidis and Woodruff, whose counts may follow from the error allowed."""

    eps: float | None = None
    _own_core: ClassVar[cores.CoreMethod] = cores.Projection()

    def __post_init__(self) -> None:
        if self.eps is not None:
            check_above("eps", self.eps, 0)

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        if self.eps is not None and (goal.n_rows or goal.n_columns):
            raise ValueError("eps sets the number of rows and columns; drop it, or drop those")
        return super()._resolve(reader, goal)

    def _counts(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        if self.eps is None:
            return goal.rows, goal.columns
        # On each side, c adaptive draws raise the squared error by the factor 1 + 5 k / c.
        rank, each_side = goal.first_rank, math.expm1(math.log1p(self.eps) / 2)
        sparsified = _BSS_PER_RANK * rank
        count = sparsified + max(sparsified, math.ceil(_BSS_FACTOR * rank / each_side))
        return min(count, reader.shape[0]), min(count, reader.shape[1])


@dataclass(frozen=True)
class Optimal(_WithinEps):
    """Boutsidis and Woodruff's CUR in input-sparsity time: seven passes, and one for the core.

    A sparse embedding gives approximate right singular vectors. Columns are drawn by their
    leverage, thinned by BSS sampling, and topped up by adaptive sampling. The same is done for the
    rows, from the best rank-k subspace within the columns' span. The core has rank k.

    With only k rows and columns, which is the default, there is no room for BSS or adaptive
    sampling: pivoted QR thins the leverage sample, and no bound applies. Give ``eps`` for the
    paper's algorithm.

    Where the slides are silent: the embedding has 20 k + 20 rows; 16 k ln(20 k) are drawn by
    leverage; BSS keeps half of those wanted, between k + 1 and 4 k. Departures: residual norms, the
    rank-k subspace and the core are computed exactly in passes, not from further sketches, and
    adaptive draws are without replacement.

    Parameters
    ----------
    eps : float, optional
        Keeps ``4 k + 5 k / (sqrt(1 + eps) - 1)`` rows and as many columns, for a squared error
        within ``1 + eps`` of the best. These are the counts that prove the bound of
        `Deterministic`. Here it holds in expectation if the first stage does as well as there.
    """

    name: ClassVar[str] = "optimal"

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        grid, counts = reader.grid, self._counts(reader, goal)
        # Each side is read in two parts.
        first = (first_stage(count, goal.first_rank) for count in counts)
        return Cost.fixed(_PASSES * grid.size + grid.cross_cost(*first) + grid.cross_cost(*counts))

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        rank, (n_rows, n_columns) = goal.first_rank, self._counts(reader, goal)
        sketch = multiply(reader.T, _sparse_embedding(reader, rank, rng)).values
        right, _ = orthonormal(sketch, reader.allocate, rank)
        model = LowRank(coordinates_in(reader.T, right).values, right)
        columns = _choose(reader, model, n_columns, rng)

        basis, _ = orthonormal(columns.values, reader.allocate)
        best = recompress(LowRank(basis, coordinates_in(reader, basis).values), rank).T.product()
        model = LowRank(*(materialise(factor, reader.allocate) for factor in best))
        rows = _choose(reader.T, model, n_rows, rng)
        return Selection(Skeleton(rows.indices, columns.indices, columns.values, rows.values))


def _sparse_embedding(reader: Reader, rank: int, rng: np.random.Generator) -> Block:
    """Return a CountSketch of the rows: each is added, with a random sign, to a random bucket."""
    height = reader.shape[0]
    size = min(_EMBEDDING_PER_RANK * (rank + 1), height)
    buckets = rng.integers(size, size=height) if size < height else np.arange(height)
    signs = rng.choice([-1, 1], height).astype(reader.dtype)
    return scipy.sparse.csr_array((signs, buckets, np.arange(height + 1)), (height, size))


def _leverage_draws(rank: int) -> int:
    """Return the draws that keep an orthonormal basis well conditioned, with probability 0.9."""
    return math.ceil(16 * rank * math.log(20 * rank))


def _choose(reader: Reader, model: LowRank, count: int, rng: np.random.Generator) -> Columns:
    """Choose columns, given a rank-k projection of the matrix with an orthonormal right factor."""
    if not model.rank:
        return Columns.none(reader)
    overlaps, energies = coordinates_in(reader, model.left)
    drawn = exactly(per_row(row_energies, model.right), _leverage_draws(model.rank), rng)
    vectors = model.right[drawn.indices]
    # Each drawn column's distance from the model, by expanding the square.
    cross_terms = np.einsum("tk,tk->t", overlaps[drawn.indices], vectors.conj()).real
    model_terms = np.einsum("tk,tk->t", vectors.conj() @ gram(model.left), vectors).real
    residuals = np.maximum(energies[drawn.indices] - 2 * cross_terms + model_terms, 0)
    sample_basis, _, _ = truncated_svd(vectors * drawn.scales[:, None])
    kept = sparsify(sample_basis, residuals * drawn.scales**2, first_stage(count, model.rank))
    held = Columns.read(reader, drawn.indices[kept])
    return add_adaptively(reader, held, count - len(kept), rng)
