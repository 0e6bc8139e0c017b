"""Products with the matrix, each one streaming pass. Sparse blocks stay sparse."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lazycur._linalg.dense import (
    TRUSTED_ROUNDINGS,
    adjoint,
    block_energy,
    double,
    energy,
    row_energies,
)
from lazycur._linalg.lowrank import LowRank, Singular, recompress
from lazycur._linalg.qr import orthonormal
from lazycur._linalg.tall import Mapped, Tall, row_blocks
from lazycur._oracle.indices import length
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.report import ErrorEstimate, exact_error
from lazycur._types import Array, Block, Index

_OVERSAMPLING = 10  # columns of a sketch beyond twice the rank, which low ranks need


class Image(NamedTuple):
    """``A @ X``, and the squared norms of the rows of A that were read for it."""

    values: Tall
    row_energies: Array


def _times(x: Any, block: Block) -> tuple[Array, Array]:
    energies = (
        row_energies(block) if isinstance(block, np.ndarray) else (abs(block) ** 2).sum(axis=1)
    )
    return dense(block @ x), energies


def multiply(reader: Reader, x: Any, support: Index | None = None) -> Image:
    """Return ``A[:, support] @ x``, where x is a tall matrix or a SciPy CSR array."""
    height, width = reader.shape[0], reader.shape[1] if support is None else length(support)
    out, energies = reader.allocate((height, x.shape[1]), reader.dtype), np.zeros(height)
    tiles = reader.tiles(None, support, sparse=True)
    jobs = (
        Job(t.rows, t.columns, partial(_times, x[t.column_positions]), sparse=True) for t in tiles
    )
    band: Any = 0
    covered = 0
    for job, (product, row_sums) in reader.map(jobs):
        band, covered = band + product, covered + length(job.columns)
        energies[job.rows] += row_sums
        if covered == width:
            out[job.rows], band, covered = band, 0, 0
    return Image(out, energies)


def conjugated(tall: Tall) -> Tall:
    """Return the complex conjugate."""
    return Mapped(tall, np.conj) if tall.dtype.kind == "c" else tall


def coordinates_in(reader: Reader, basis: Tall) -> Image:
    """Return the transpose of ``basis^H A``, and the squared norms of the columns of A."""
    return multiply(reader.T, conjugated(basis))


def _project(left: Array, right: Array, block: Block) -> tuple[Array, float]:
    return adjoint(left) @ np.asarray(block @ right.conj()), block_energy(block)


def project_both(reader: Reader, left: Tall, right: Tall) -> tuple[Array, float]:
    """Return ``left^H A conj(right)``, and the squared norm of A."""
    middle, total = np.zeros((left.shape[1], right.shape[1]), double(left.dtype)), 0.0
    for _, (part, of_tile) in reader.scan(
        lambda t: partial(_project, left[t.rows], right[t.columns]), sparse=True
    ):
        middle += part
        total += float(of_tile)
    return middle, total


def error_by_subtraction(total: float, s: Array, reader: Reader) -> ErrorEstimate | None:
    """Return the error of a projection with singular values ``s``, unless rounding hides it."""
    residual = total - energy(s)
    resolved = residual > TRUSTED_ROUNDINGS * np.finfo(reader.dtype).eps * total or not total
    return exact_error(residual, total) if resolved else None


def gaussian_tall(reader: Reader, height: int, width: int, rng: np.random.Generator) -> Tall:
    """Return a matrix of real standard normal entries."""
    out = reader.allocate((height, width), reader.dtype)
    for rows in row_blocks(out):
        out[rows] = rng.standard_normal((length(rows), width))
    return out


def leading_svd(reader: Reader, rank: int, passes: int, rng: np.random.Generator) -> Singular:
    """Return the leading singular triplets by subspace iteration, in two or more passes."""
    side = reader.T if passes % 2 else reader  # so that the last pass projects the columns
    width = min(2 * rank + _OVERSAMPLING, *reader.shape)
    image = multiply(side, gaussian_tall(side, side.shape[1], width, rng)).values
    for _ in range(passes - 1):
        basis, _ = orthonormal(image, reader.allocate)
        image, side = coordinates_in(side, basis).values, side.T
    return recompress(LowRank(basis, image), rank)
