"""Sampled entries, and the double-sided least-squares problem on them.

The unknown is the X of ``left @ X @ right.T``. Its Kronecker matrix is never formed: conjugate
gradients needs only products, each a few small matrix products.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from lazycur._estimation.holdout import group_energies
from lazycur._goal import Cost
from lazycur._linalg.dense import adjoint, double
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Tall, inner
from lazycur._oracle.grid import Partition
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._skeleton.bases import Bases
from lazycur._sketching.passes import project_both
from lazycur._types import Array

_LEAST_CHUNKS, _USUAL_CHUNKS = 4, 24
_MOST_ITERATIONS = 400


@dataclass(frozen=True)
class NormalEquations:
    """``apply(X) = right_side``. The right side alone is an unbiased estimate of the best X."""

    apply: Callable[[Array], Array]
    right_side: Array

    def plus(self, other: "NormalEquations") -> "NormalEquations":
        """Return the equations of both sets of entries."""
        return NormalEquations(
            lambda x: self.apply(x) + other.apply(x), self.right_side + other.right_side
        )

    def solve(self) -> Array:
        """Return the solution of least norm."""
        shape, size = self.right_side.shape, self.right_side.size
        operator = LinearOperator(
            (size, size),
            lambda x: self.apply(x.reshape(shape)).ravel(),
            dtype=self.right_side.dtype,
        )
        # The slight ridge keeps rounding error from growing along what the sample leaves free.
        ridge = LinearOperator((size, size), lambda x: 1e-14 * x, dtype=self.right_side.dtype)
        solution, _ = cg(
            operator + ridge, self.right_side.ravel(), rtol=1e-14, maxiter=_MOST_ITERATIONS
        )
        return np.asarray(solution.reshape(shape))


def default_samples(d1: int, d2: int) -> int:
    """Return a safe number of samples; the fit blows up near ``d1 * d2``."""
    return 10 * d1 * d2 + 200


def _chunk_count(reader: Reader, d1: int, d2: int, samples: int | None) -> int:
    rows, columns = reader.grid
    if samples is not None:
        return max(_LEAST_CHUNKS, math.ceil(samples / reader.grid.chunk_size))
    covering = math.ceil(d1 / rows.largest) * math.ceil(d2 / columns.largest)
    return max(
        _USUAL_CHUNKS, 10 * covering, math.ceil(default_samples(d1, d2) / reader.grid.chunk_size)
    )


def observation_cost(reader: Reader, d1: int, d2: int, samples: int | None) -> Cost:
    """Return the most that the sample can cost."""
    if reader.grid.by_entry:
        cost = (samples or default_samples(d1, d2)) * reader.entry_cost
    else:
        cost = _chunk_count(reader, d1, d2, samples) * reader.grid.chunk_size
    return Cost.fixed(min(cost, reader.grid.size))


def of_entries(bases: Bases, i: Array, j: Array, values: Array, weights: Array) -> NormalEquations:
    """Return the equations of weighted entries. Those that are NaN are left out."""
    if bases.left.shape[1] > bases.right.shape[1]:  # hold the narrower basis for each sample
        flipped = of_entries(Bases(*bases[2:], *bases[:2]), j, i, values, weights)
        return NormalEquations(lambda x: flipped.apply(x.T).T, flipped.right_side.T)
    dtype = double(np.result_type(bases.left.dtype, values.dtype))
    observed = ~np.isnan(values)
    (rows, row_of), (columns, column_of) = (
        np.unique(index[observed], return_inverse=True) for index in (i, j)
    )
    left, right = bases.left[rows].astype(dtype)[row_of], bases.right[columns].astype(dtype)
    gather = scipy.sparse.csr_array(
        (weights[observed], (column_of, np.arange(len(left)))), (len(columns), len(left))
    )
    left_conj, right_conj = left.conj(), right.conj()

    def back(at_samples: Array) -> Array:
        return np.asarray((gather.multiply(at_samples).tocsr() @ left_conj).T @ right_conj)

    def apply(x: Array) -> Array:
        return back(np.einsum("td,td->t", left, (right @ x.T)[column_of]))

    return NormalEquations(apply, back(values[observed].astype(dtype)))


def _of_cross(bases: Bases, skeleton: Skeleton) -> NormalEquations:
    """Return the equations of every entry of C and R, each counted once."""
    rows, columns, C, R = skeleton
    left, right = (
        basis[at].astype(double(basis.dtype))
        for basis, at in ((bases.left, rows), (bases.right, columns))
    )
    on_rows, on_columns = adjoint(left) @ left, right.T @ right.conj()
    beside_rows = inner(bases.left, C) - adjoint(left) @ skeleton.intersection()
    right_side = beside_rows @ right.conj() + adjoint(left) @ inner(bases.right, R).T
    return NormalEquations(lambda x: on_rows @ x + (x - on_rows @ x) @ on_columns, right_side)


def _project_chunk(left: Array, right: Array, block: Array) -> tuple[Array]:
    return (adjoint(left) @ block @ right.conj(),)


def _of_chunks(reader: Reader, bases: Bases, g: Array, h: Array, weights: Array) -> NormalEquations:
    dtype = double(bases.left.dtype)

    def job(at: int) -> Job:
        rows, columns = (
            reader.grid.rows.members(g[at : at + 1]),
            reader.grid.columns.members(h[at : at + 1]),
        )
        left, right = bases.left[rows].astype(dtype), bases.right[columns].astype(dtype)
        tag = weights[at], adjoint(left) @ left, right.T @ right.conj()
        return Job(rows, columns, partial(_project_chunk, left, right), tag)

    right_side, lefts, rights = np.zeros((bases.left.shape[1], bases.right.shape[1]), dtype), [], []
    for done, (projected,) in reader.map(map(job, range(len(g)))):
        right_side += done.tag[0] * projected
        lefts.append(done.tag[0] * done.tag[1])
        rights.append(done.tag[2])
    left_grams, right_grams = np.array(lefts), np.array(rights)
    return NormalEquations(
        lambda x: np.asarray((left_grams @ x @ right_grams).sum(axis=0)), right_side
    )


def _spread_over_groups(
    basis: Tall, partition: Partition, chances: Array, rng: np.random.Generator
) -> float:
    """Estimate the sum of the groups' squared spectral norms: 1 if each sees the whole basis."""
    drawn = rng.choice(partition.count, 8, p=chances)
    return float(
        np.mean([np.linalg.norm(basis[partition.members([g])], 2) ** 2 / chances[g] for g in drawn])
    )


def draw_observations(
    reader: Reader,
    bases: Bases,
    samples: int | None,
    by_leverage: bool,
    rng: np.random.Generator,
    known: Skeleton | None = None,
) -> NormalEquations:
    """Sample entries, or whole chunks, by the product of the leverage scores or uniformly.

    On a grid by entry, the ``known`` rows and columns count exactly, and the draws avoid them.
    """
    grid, d1, d2 = reader.grid, bases.left.shape[1], bases.right.shape[1]
    if observation_cost(reader, d1, d2, samples).least >= grid.size:
        return NormalEquations(lambda x: x, project_both(reader, bases.left, bases.right)[0])
    sides = (bases.left, grid.rows), (bases.right, grid.columns)
    p, q = (
        normalised(group_energies(b, side) if by_leverage else side.sizes()) for b, side in sides
    )
    if known is not None and grid.by_entry:
        p[known.row_indices] = q[known.column_indices] = 0
        if not (p.any() and q.any()):
            return _of_cross(bases, known)
        p, q = normalised(p), normalised(q)
    count = (
        samples or default_samples(d1, d2)
        if grid.by_entry
        else _chunk_count(reader, d1, d2, samples)
    )
    if samples is None and not grid.by_entry:
        # Where each direction lives in few chunks, every pair of directions must be hit.
        spreads = (
            _spread_over_groups(b, side, c, rng) for (b, side), c in zip(sides, (p, q), strict=True)
        )
        wanted = min(
            4 * math.prod(spreads),
            grid.rows.count * grid.columns.count / 4,
            reader.remaining / grid.chunk_size,
        )
        count = max(count, int(wanted))
    if by_leverage or not grid.by_entry:
        drawn = rng.choice(len(p), count, p=p) * len(q) + rng.choice(len(q), count, p=q)
    else:
        rows, columns = np.flatnonzero(p), np.flatnonzero(q)
        count = min(count, len(rows) * len(columns))
        down, across = np.divmod(
            rng.choice(len(rows) * len(columns), count, replace=False), len(columns)
        )
        drawn = rows[down] * len(q) + columns[across]
    pairs, repeats = np.unique(drawn, return_counts=True)
    g, h = np.divmod(pairs, len(q))
    weights = repeats / (count * p[g] * q[h])
    if not grid.by_entry:
        return _of_chunks(reader, bases, g, h, weights)
    sampled = of_entries(bases, g, h, reader.with_gaps().entries(g, h), weights)
    return sampled if known is None else sampled.plus(_of_cross(bases, known))
