"""A matrix held as nested interpolative bases and small blocks of its own entries.

Two boxes interact through the block between the row skeleton of one and the column skeleton of the
other. Where those are always siblings, this is the HSS form. Where they are well separated, and
near leaves keep their whole block, it is H2.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.bases import Bases
from lazycur._linalg.dense import energy
from lazycur._oracle.indices import compact
from lazycur._types import Array, DType, Index


class Symmetry(StrEnum):
    """How the rows of a matrix follow from its columns. A real symmetric matrix is Hermitian."""

    HERMITIAN = "hermitian"
    SYMMETRIC = "symmetric"
    NONE = "none"

    def mirror(self, a: Array) -> Array:
        """Return what does for the rows as ``a`` does for the columns."""
        return a.conj().T if self is Symmetry.HERMITIAN else a.T

    @property
    def directions(self) -> int:
        """How many of a block and its mirror image have to be read, and stored."""
        return 2 if self is Symmetry.NONE else 1


class Coupling(NamedTuple):
    """The blocks between one segment and its partners, side by side."""

    segment: int
    partners: Array
    values: Array


class Tile(NamedTuple):
    """A block of the matrix, between the points of two segments' boxes."""

    rows: slice
    columns: slice
    rank: int | None  #: None where it is held whole


@dataclass(frozen=True, eq=False)
class NestedMatrix:
    """A matrix, in the tree's order."""

    symmetry: Symmetry
    diagonal: list[Array]  #: one block for each leaf
    rows: Bases
    columns: Bases  #: the same object as ``rows``, if one set of points serves both
    couplings: list[Coupling]  #: with any symmetry, only those above the diagonal

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self.diagonal[0].dtype

    @property
    def leaves(self) -> int:
        """The number of leaves, which is also the first leaf's box."""
        return len(self.diagonal)

    @property
    def rank(self) -> int:
        """The size of the largest skeleton."""
        return int(max(side.ranks.max(initial=0) for side in (self.rows, self.columns)))

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take, without the diagonal blocks, which may be shared."""
        in_bases = sum(side.nbytes for side in {self.rows, self.columns})
        return in_bases + sum(coupling.values.nbytes for coupling in self.couplings)

    @cached_property
    def is_hss(self) -> bool:
        """Whether only siblings are coupled."""
        return all(
            segment < 2 * self.leaves and partners.tolist() == [segment ^ 1]
            for segment, partners, _ in self.couplings
        )

    @property
    def factorable(self) -> bool:
        """Whether it is an HSS form with one set of bases, as factoring needs."""
        return self.rows is self.columns and self.is_hss

    @cached_property
    def blocks(self) -> dict[tuple[int, int], Array]:
        """The stored block of each pair of segments, as a view."""
        return {
            (segment, partner): block
            for segment, partners, values in self.couplings
            for partner, block in zip(
                partners.tolist(),
                np.split(values, self.columns.lengths[partners].cumsum()[:-1], axis=1),
                strict=True,
            )
        }

    def between(self, first: int, second: int) -> Array:
        """Return the block between two segments, whether it is stored, mirrored or zero."""
        if first == second:
            return self.diagonal[first - 2 * self.leaves]
        if (first, second) in self.blocks:
            return self.blocks[first, second]
        if self.symmetry is not Symmetry.NONE and (second, first) in self.blocks:
            return self.symmetry.mirror(self.blocks[second, first])
        return np.zeros((self.rows.lengths[first], self.columns.lengths[second]), self.dtype)

    def tiles(self) -> list[Tile]:
        """Return the blocks that are not zero."""
        rows, columns = self.rows.span, self.columns.span
        leaves = enumerate(self.diagonal, 2 * self.leaves)
        found = [Tile(rows(leaf), columns(leaf), None) for leaf, block in leaves if block.size]
        for (first, second), block in self.blocks.items():
            rank = None if first >= 2 * self.leaves else min(block.shape)
            found.append(Tile(rows(first), columns(second), rank))
            if self.symmetry is not Symmetry.NONE:
                found.append(Tile(rows(second), columns(first), rank))
        return found

    @cached_property
    def _across(self) -> list[tuple[slice, Index, Array]]:
        """For each coupling: the slots of its rows and of its columns, and its values."""
        return [
            (
                self.rows.slot(segment),
                compact(np.r_[tuple(map(self.columns.slot, partners.tolist()))]),
                values,
            )
            for segment, partners, values in self.couplings
        ]

    def times(self, x: Array, transposed: bool = False) -> Array:
        """Return the product with the columns of ``x``, or that of the unconjugated transpose."""
        if transposed and self.symmetry is Symmetry.HERMITIAN:
            return self.times(x.conj()).conj()
        if x.shape[1:] == (1,):  # a vector is indexed several times faster than a column
            return self.times(x[:, 0], transposed)[:, None]
        mirror, mirrored = self.symmetry.mirror, self.symmetry is not Symmetry.NONE
        source, target = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        incoming = source.gather(x, np.result_type(self.dtype, x))
        outgoing = target.zeros(x.shape[1:], incoming.dtype)
        for leaf, block in enumerate(self.diagonal, 2 * self.leaves):
            values = block.T if transposed else block
            outgoing[target.slot(leaf)] = values @ incoming[source.slot(leaf)]
        for rows, columns, values in self._across:
            if mirrored or not transposed:
                outgoing[rows] += values @ incoming[columns]
            if mirrored or transposed:
                outgoing[columns] += mirror(values) @ incoming[rows]
        return target.spread(outgoing, mirror)

    def energy(self) -> float:
        """Return the squared Frobenius norm, from the Gram matrices of the bases."""
        right = self.columns.grams()
        left = right if self.rows is self.columns else self.rows.grams()
        total = 0.0
        for (first, second), block in self.blocks.items():
            if first in left:
                gram = left[first] if self.symmetry is Symmetry.HERMITIAN else left[first].T
                total += float(np.vdot(block, gram @ block @ right[second]).real)
            else:
                total += energy(block)
        return total * 2 / self.symmetry.directions + sum(map(energy, self.diagonal))
