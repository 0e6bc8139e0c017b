"""The nested interpolative bases of the rows, or of the columns.

Each box has a skeleton, chosen from its children's skeletons, or for a leaf from its points.

Products work on one long vector made of *segments*. Segment b is the skeleton of box b, and the
points of leaf b are segment ``b + number of leaves``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lazycur._hierarchical.interpolation import Interpolation
from lazycur._linalg.dense import adjoint
from lazycur._types import Array, DType


@dataclass(frozen=True, eq=False)
class Bases:
    """The skeleton of each box, and how its other points follow from those."""

    leaf_edges: Array  #: the position at which each leaf begins, and then the size
    of: dict[int, Interpolation]  #: by box; the root has none

    @property
    def leaves(self) -> int:
        """The number of leaves, which is also the first leaf's box."""
        return len(self.leaf_edges) - 1

    @cached_property
    def lengths(self) -> Array:
        """The length of each segment."""
        ranks = [len(self.of[box].skeleton) for box in range(2, 2 * self.leaves)]
        return np.array([0, 0, *ranks, *np.diff(self.leaf_edges)])

    @property
    def ranks(self) -> Array:
        """The size of each skeleton, from box 2."""
        return self.lengths[2 : 2 * self.leaves]

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return sum(part.nbytes for basis in self.of.values() for part in basis)

    def sources(self, box: int) -> range:
        """Return the segments that a box's skeleton is chosen from."""
        if box < self.leaves:
            return range(2 * box, 2 * box + 2)
        return range(box + self.leaves, box + self.leaves + 1)

    def span(self, segment: int) -> slice:
        """Return the positions that a segment stands for."""
        box = segment - self.leaves if segment >= 2 * self.leaves else segment
        levels_below = self.leaves.bit_length() - box.bit_length()
        first = (box << levels_below) - self.leaves
        return slice(int(self.leaf_edges[first]), int(self.leaf_edges[first + (1 << levels_below)]))

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *self.lengths.cumsum().tolist()]

    def slot(self, segment: int) -> slice:
        """Return where a segment is in the long vector."""
        return slice(self._starts[segment], self._starts[segment + 1])

    def zeros(self, columns: tuple[int, ...], dtype: DType) -> Array:
        """Return long vectors of zeros."""
        return np.zeros((self._starts[-1], *columns), dtype)

    @cached_property
    def _upwards(self) -> list[tuple[slice, Array, Array, Array]]:
        """For each box, children first: its slot, those of its skeleton and rest, and T."""
        steps = []
        for box in range(2 * self.leaves - 1, 1, -1):
            skeleton, rest, coefficients = self.of[box]
            start = self._starts[self.sources(box)[0]]
            if len(skeleton):
                steps.append((self.slot(box), start + skeleton, start + rest, coefficients))
        return steps

    def gather(self, x: Array, dtype: DType) -> Array:
        """Return the long vector in which each skeleton has taken on the values at its points."""
        long = self.zeros(x.shape[1:], dtype)
        long[self._starts[2 * self.leaves] :] = x
        for slot, skeleton, rest, coefficients in self._upwards:
            long[slot] = long[skeleton] + coefficients @ long[rest]
        return long

    def spread(self, long: Array, mirror: Callable[[Array], Array]) -> Array:
        """Interpolate the values on the skeletons down to the points. ``long`` is overwritten."""
        for slot, skeleton, rest, coefficients in reversed(self._upwards):
            long[skeleton] += long[slot]
            long[rest] += mirror(coefficients) @ long[slot]
        return long[self._starts[2 * self.leaves] :]

    def grams(self) -> dict[int, Array]:
        """Return ``V @ V.conj().T`` for each box, where V interpolates all its points."""
        grams: dict[int, Array] = {}
        for box in range(2 * self.leaves - 1, 1, -1):
            weighted = basis = self.of[box].matrix()
            if box < self.leaves:
                halves = np.split(basis, [self.lengths[2 * box]], axis=1)
                weighted = np.hstack([halves[0] @ grams[2 * box], halves[1] @ grams[2 * box + 1]])
            grams[box] = weighted @ adjoint(basis)
        return grams
