"""A matrix to compress, and how to compress it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.nested import Symmetry
from lazycur._hierarchical.sampling import Active
from lazycur._hierarchical.tree import Tree
from lazycur._types import Array

#: Takes pairs of rows and columns, as positions in the tree, and yields a new array for each.
#: It is given many at once, so that threads or workers can evaluate them together.
Read = Callable[[Iterable[tuple[Array, Array]]], Iterator[Array]]

OVERSAMPLING = 4.0  # rows drawn for each point of a box


@dataclass(frozen=True)
class Problem:
    """A matrix to compress, and what is known of it beforehand."""

    read: Read
    tree: Tree
    symmetry: Symmetry
    diagonal: list[Array]  #: the block of each leaf
    noise: float  #: the relative rounding error of an entry
    compact: bool = False  #: whether most entries are exactly zero
    #: What the squared errors in each row and each column are multiplied by; by default, 1.
    weights: tuple[Array, Array] | None = None
    #: Skeletons are found for ``skew[:, None] * A / skew``, in which each row is about as large as
    #: its column. One skeleton can then serve both.
    skew: Array | None = None

    def stressing(self, rows: Array, columns: Array) -> "Problem":
        """Return the problem with some rows and columns weighted, so that boxes draw them often."""
        stressed = [np.ones(size) for size in self.tree.shape]
        for weights, chosen in zip(stressed, (rows, columns), strict=True):
            weights[np.union1d(rows, columns) if self.tree.one_set else chosen] = len(weights)
        if self.weights is not None:
            stressed = [new * old for new, old in zip(stressed, self.weights, strict=True)]
        return replace(self, weights=(stressed[0], stressed[1]))

    def sampled_axes(self, axis: int) -> tuple[int, ...]:
        """Return whether a skeleton of one axis stands for rows (0), columns (1) or both."""
        return (1, 0) if self.tree.one_set and self.symmetry is Symmetry.NONE else (axis,)

    def lines(self, axis: int, requests: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        """Read blocks of the matrix, or for axis 1 of its transpose."""
        if axis:
            return (block.T for block in self.read((j, i) for i, j in requests))
        return self.read(requests)


def from_memory(block: Array, rows: Array, columns: Array) -> Read:
    """Return a reader of a block, given the place in it of each position."""
    return lambda requests: (block[np.ix_(rows[i], columns[j])] for i, j in requests)


class Level(NamedTuple):
    """The points that are left. With one set of points, the two are the same."""

    rows: Active
    columns: Active

    @classmethod
    def everything(cls, problem: Problem, level: int) -> "Level":
        """Return all the points, in the boxes of a level."""
        tree = problem.tree
        weights = problem.weights or [np.ones(size) for size in tree.shape]
        sides = [Active.everything(tree[axis], level, weights[axis]) for axis in tree.axes]
        return cls(sides[0], sides[-1])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns that are left."""
        return len(self.rows.positions), len(self.columns.positions)


@dataclass(frozen=True)
class Settings:
    """How to compress."""

    error: float  #: the Frobenius norm that the error may have
    far_only: bool = False  #: whether near blocks are kept whole, which makes the H2 form
    oversampling: float = OVERSAMPLING
    entries: float = math.inf  #: the most to read; ranks are cut to stay within it
    memory: float = math.inf

    def allowed(self, tree: Tree, level: int) -> float:
        """Return the squared error that one box may leave, in its rows or in its columns."""
        return self.error**2 / (2 * tree.depth * (1 << level))
