"""A matrix held as nested interpolative bases and small blocks of its own entries.

Each box has a skeleton, chosen from its children's skeletons, or for a leaf from its points. Two
boxes interact through the block between their skeletons. Where those are always siblings, this is
the HSS form. Where they are well separated, and near leaves keep their whole block, it is H2.

Products work on one long vector made of *segments*. Segment b is the skeleton of box b, and the
points of leaf b are segment ``b + number of leaves``.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.interpolation import Interpolation
from lazycur._hierarchical.tree import edges_on
from lazycur._linalg.dense import adjoint, energy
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
    """A square matrix, in the tree's order."""

    symmetry: Symmetry
    diagonal: list[Array]  #: one block for each leaf
    bases: dict[int, Interpolation]  #: by box; the root has none
    couplings: list[Coupling]  #: with any symmetry, only those above the diagonal

    @cached_property
    def size(self) -> int:
        """The number of rows."""
        return sum(map(len, self.diagonal))

    @property
    def dtype(self) -> DType:
        """The type of the entries."""
        return self.diagonal[0].dtype

    @property
    def leaves(self) -> int:
        """The number of leaves, which is also the first leaf's box."""
        return len(self.diagonal)

    @cached_property
    def lengths(self) -> Array:
        """The length of each segment."""
        ranks = [len(self.bases[box].skeleton) for box in range(2, 2 * self.leaves)]
        return np.array([0, 0, *ranks, *map(len, self.diagonal)])

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *self.lengths.cumsum().tolist()]

    def sources(self, box: int) -> range:
        """Return the segments that a box's skeleton is chosen from."""
        if box < self.leaves:
            return range(2 * box, 2 * box + 2)
        return range(box + self.leaves, box + self.leaves + 1)

    def span(self, segment: int) -> slice:
        """Return the positions that a segment stands for."""
        box = segment - self.leaves if segment >= 2 * self.leaves else segment
        level = box.bit_length() - 1
        number = box - (1 << level)
        return slice((number * self.size) >> level, ((number + 1) * self.size) >> level)

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take, without the diagonal blocks, which may be shared."""
        in_bases = sum(part.nbytes for basis in self.bases.values() for part in basis)
        return in_bases + sum(coupling.values.nbytes for coupling in self.couplings)

    @cached_property
    def factorable(self) -> bool:
        """Whether only siblings are coupled, as `Factorisation` needs."""
        return all(
            segment < 2 * self.leaves and partners.tolist() == [segment ^ 1]
            for segment, partners, _ in self.couplings
        )

    @cached_property
    def blocks(self) -> dict[tuple[int, int], Array]:
        """The stored block of each pair of segments, as a view."""
        return {
            (segment, partner): block
            for segment, partners, values in self.couplings
            for partner, block in zip(
                partners.tolist(),
                np.split(values, self.lengths[partners].cumsum()[:-1], axis=1),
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
        return np.zeros(self.lengths[[first, second]], self.dtype)

    def tiles(self) -> list[Tile]:
        """Return the blocks that are not zero."""
        edges = edges_on(self.leaves.bit_length() - 1, self.size).tolist()
        found = [Tile(leaf, leaf, None) for leaf in map(slice, edges[:-1], edges[1:])]
        for (first, second), block in self.blocks.items():
            rank = None if first >= 2 * self.leaves else min(block.shape)
            found.append(Tile(self.span(first), self.span(second), rank))
            if self.symmetry is not Symmetry.NONE:
                found.append(Tile(self.span(second), self.span(first), rank))
        return found

    def _slot(self, segment: int) -> slice:
        return slice(self._starts[segment], self._starts[segment + 1])

    @cached_property
    def _upwards(self) -> list[tuple[slice, Array, Array, Array]]:
        """For each box, children first: its slot, those of its skeleton and rest, and T."""
        steps = []
        for box in range(2 * self.leaves - 1, 1, -1):
            skeleton, rest, coefficients = self.bases[box]
            start = self._starts[self.sources(box)[0]]
            if len(skeleton):
                steps.append((self._slot(box), start + skeleton, start + rest, coefficients))
        return steps

    @cached_property
    def _across(self) -> list[tuple[slice, Index, Array]]:
        """For each coupling: the slots of its rows and of its columns, and its values."""
        return [
            (
                self._slot(segment),
                compact(np.r_[tuple(map(self._slot, partners.tolist()))]),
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
        points = slice(self._starts[2 * self.leaves], None)
        incoming = np.empty((self._starts[-1], *x.shape[1:]), np.result_type(self.dtype, x))
        incoming[points] = x
        for slot, skeleton, rest, coefficients in self._upwards:
            incoming[slot] = incoming[skeleton] + coefficients @ incoming[rest]

        outgoing = np.zeros_like(incoming)
        for segment, block in enumerate(self.diagonal, 2 * self.leaves):
            slot = self._slot(segment)
            outgoing[slot] = (block.T if transposed else block) @ incoming[slot]
        for rows, columns, values in self._across:
            if mirrored or not transposed:
                outgoing[rows] += values @ incoming[columns]
            if mirrored or transposed:
                outgoing[columns] += mirror(values) @ incoming[rows]

        for slot, skeleton, rest, coefficients in reversed(self._upwards):
            outgoing[skeleton] += outgoing[slot]
            outgoing[rest] += mirror(coefficients) @ outgoing[slot]
        return outgoing[points]

    def energy(self) -> float:
        """Return the squared Frobenius norm, from the Gram matrices of the bases."""
        grams: dict[int, Array] = {}
        for box in range(2 * self.leaves - 1, 1, -1):
            basis = self.bases[box].matrix()
            weighted = basis
            if box < self.leaves:
                halves = np.split(basis, [self.lengths[2 * box]], axis=1)
                weighted = np.hstack([halves[0] @ grams[2 * box], halves[1] @ grams[2 * box + 1]])
            grams[box] = weighted @ adjoint(basis)
        total = 0.0
        for (first, second), block in self.blocks.items():
            if first in grams:
                left = grams[first] if self.symmetry is Symmetry.HERMITIAN else grams[first].T
                total += float(np.vdot(block, left @ block @ grams[second]).real)
            else:
                total += energy(block)
        return total * 2 / self.symmetry.directions + sum(map(energy, self.diagonal))
