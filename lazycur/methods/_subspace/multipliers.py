"""The multipliers of subspace sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazycur._linalg.tall import Tall, row_blocks
from lazycur._oracle.indices import as_array, length
from lazycur._oracle.reader import Reader
from lazycur._sketching.drawing import spread_lines_paid, spread_uniform
from lazycur._sketching.passes import gaussian_tall
from lazycur._types import Array, Index

KINDS = ("subpermutation", "abridged_srht", "gaussian", "rademacher", "srht", "srft")


class Multiplier(NamedTuple):
    """A matrix with one row for each column of the source, and zeros outside ``support``."""

    support: Index
    values: Tall


class Family(NamedTuple):
    """The distribution that multipliers are drawn from."""

    kind: str
    depth: int  #: of an abridged SRHT
    strips: int  #: that a subpermutation is spread over


def multiplier_cost(reader: Reader, family: Family, width: int) -> int:
    """Return the most that multiplying by one costs."""
    if family.kind == "subpermutation":
        return reader.shape[0] * spread_lines_paid(reader.grid.columns, width, family.strips)
    if family.kind == "abridged_srht":
        return reader.grid.cross_cost(0, width << family.depth)
    return reader.grid.size


def draw_multiplier(
    reader: Reader, family: Family, width: int, rng: np.random.Generator
) -> Multiplier:
    """Draw a multiplier of ``width`` columns."""
    size, kind = reader.shape[1], family.kind
    if kind == "subpermutation":
        support = spread_uniform(reader.grid.columns, width, family.strips, rng)
        return Multiplier(support, np.eye(width, dtype=reader.dtype))
    if kind == "abridged_srht":
        support, values = _abridged(size, width, family.depth, rng)
        return Multiplier(support, values.astype(reader.dtype))
    if kind == "gaussian":
        return Multiplier(slice(0, size), gaussian_tall(reader, size, width, rng))
    entries = _entries(kind, size, width, reader.dtype.kind == "c", rng)
    out = reader.allocate((size, width), reader.dtype)
    for rows in row_blocks(out):
        signs = rng.choice([-1.0, 1.0], (length(rows), width if kind == "rademacher" else 1))
        out[rows] = signs * entries(as_array(rows)[:, None])
    return Multiplier(slice(0, size), out)


def _abridged(size: int, width: int, depth: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Sample columns of a Hadamard matrix Kronecker an identity, with random signs on the rows."""
    order = 1 << min(depth, (size - 1).bit_length())
    stride = -(-size // order)  # the rows beyond `size` are padding
    hadamard_column, offset = np.divmod(rng.choice(order * stride, width, replace=False), stride)
    rows = np.arange(order)[:, None] * stride + offset
    support, at = np.unique(rows, return_inverse=True)
    values = np.zeros((len(support), width))
    values[at.reshape(rows.shape), np.arange(width)] = _hadamard(
        np.arange(order)[:, None], hadamard_column
    )
    values *= rng.choice([-1.0, 1.0], (len(support), 1)) / np.sqrt(order)
    return support[support < size], values[support < size]


def _hadamard(i: Array, j: Array) -> Array:
    return np.asarray(1.0 - 2 * (np.bitwise_count(i & j) & 1))


def _entries(
    kind: str, size: int, width: int, is_complex: bool, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """Return the function that gives rows of the sampled transform, before their random signs."""
    if kind == "rademacher":
        return lambda i: np.ones((len(i), 1))
    padded = 1 << (size - 1).bit_length() if kind == "srht" else size
    j = rng.choice(padded, width, replace=False)
    if kind == "srht":
        return lambda i: _hadamard(i, j) / np.sqrt(padded)

    def fourier(i: Array) -> Array:
        waves = np.exp(-2j * np.pi * (i * j % size) / size) / np.sqrt(size)
        # Hartley's transform keeps a real matrix real.
        return np.asarray(waves if is_complex else waves.real - waves.imag)

    return fourier
