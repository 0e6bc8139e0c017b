"""What is kept of a sample of strips: its right vectors, and small sums over its rows.

The treated rows are about ``Y @ right.T``. The scores Y are never kept. The triangular factor of
``[Y, 1]`` stands in for them in any least-squares problem, and the Gram matrix of each part of the
sample shows how much the parts differ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import adjoint, double, energy, is_trusted, numerical_rank, svd
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import coordinates_of, polished, r_only, triangular_factor
from lazycur._linalg.tall import Computed, Product, SideBySide, Tall, map_blocks, materialise
from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._types import Array, Index
from lazycur.methods._passes.correction import with_ones
from lazycur.methods._passes.gap_tally import Gaps
from lazycur.methods._passes.treatment import Described, Variables
from lazycur.methods._passes.width import Width

#: The strips are dealt into so many parts, which gives a standard deviation to about 12%.
PARTS = 32
_LEAST_PARTS = 4  # of a round; fewer strips are split, which at least shows the spread within them


def parts_of(partition: Partition, rows: Index, first: int) -> Array:
    """Return the part that each of some rows of a round is in, counting from the ``first``."""
    positions = as_array(rows)
    if partition.count < _LEAST_PARTS:
        return np.asarray((first + positions * _LEAST_PARTS // partition.size) % PARTS)
    return np.asarray((first + partition.group_of(positions)) % PARTS)


class Comparison(NamedTuple):
    """The old and the new rows of a sample, in the same orthonormal coordinates.

    Each set is replaced by a small matrix with the same Gram matrix, which gives the same errors.
    """

    old: Array  #: about their own mean
    new: Array  #: about the old rows' mean
    new_in_joint: Array  #: about the mean of both, in the joint sample's coordinates
    new_beyond_joint: float  #: their energy outside those coordinates
    new_tail: float  #: their energy outside ``new``


@dataclass(frozen=True)
class Sample:
    """Some strips of rows, treated by their own moments."""

    s: Array
    right: Tall
    tail: float  #: the energy that the right vectors leave
    root: Array  #: the R factor of the scores, the ones, and any columns kept for a CUR
    grams: Array  #: of the scores and the ones, for each part
    parts: int  #: how many have been dealt
    gaps: Gaps
    variables: Variables | None  #: where the columns are variables, and are treated

    @classmethod
    def of(
        cls,
        found: Singular,
        tail: float,
        kept: Tall,
        gaps: Gaps,
        variables: Variables | None,
        strips: Partition,
        first_part: int,
    ) -> "Sample":
        """Summarise a pass over some strips."""
        scores = with_ones(found.product().left, gaps.missing_rows)
        size, dtype = scores.shape[1], double(scores.dtype)

        def of_block(rows: slice) -> Array:
            block, parts = scores[rows].astype(dtype), parts_of(strips, rows, first_part)
            grams = np.zeros((PARTS, size, size), dtype)
            for part in np.unique(parts):
                grams[part] = adjoint(block[parts == part]) @ block[parts == part]
            return grams

        grams = np.asarray(sum(map_blocks(of_block, scores)))
        root = triangular_factor(SideBySide([scores, kept]))
        dealt = first_part + max(strips.count, _LEAST_PARTS)
        return cls(found.s, found.right, tail, root, grams, dealt, gaps, variables)

    @property
    def total(self) -> float:
        """The energy of the treated rows."""
        return energy(self.s) + self.tail

    @property
    def occupied_grams(self) -> Array:
        """The Gram matrices of the parts that have any rows. Each one's last entry counts them."""
        return np.asarray(self.grams[self.grams[:, -1, -1].real > 0])

    @property
    def is_rough(self) -> bool:
        """Whether the tail is far above rounding, so that a Gram matrix is accurate enough."""
        return is_trusted(self.tail, self.total, float)

    def joined(self, new: "Sample", width: Width, reader: Reader) -> tuple["Sample", Comparison]:
        """Return the sample of both, and the two in common coordinates."""
        variables, directions = _in_joint_units(self, new, reader)
        sizes = len(self.s) + 1, len(new.s) + 1
        to_old, to_new = np.vsplit(
            coordinates_of(directions, self.is_rough and new.is_rough).T, sizes[:1]
        )
        old_root, new_root = self.root[:, : sizes[0]], new.root[:, : sizes[1]]
        old_rows, new_rows = old_root @ to_old, new_root @ to_new
        # A change of scale changes what was left out too, by about as much as what was kept.
        old_tail, new_tail = (
            sample.tail
            * (energy(root[:, :-1] @ to[:-1]) / energy(sample.s) if len(sample.s) else 1)
            for sample, root, to in ((self, old_root, to_old), (new, new_root, to_new))
        )
        u, s, vh = svd(np.vstack([old_rows, new_rows]))
        needed = width.needed(s, old_tail + new_tail, reader.dtype)
        count = min(needed, numerical_rank(s, reader.dtype))
        on_old, on_new = np.vsplit(u[:, :count].conj() / s[:count], [len(old_rows)])
        mix = np.vstack([old_root.T @ on_old, new_root.T @ on_new])
        right, _ = polished(materialise(Product(directions, mix), reader.allocate))
        count = right.shape[1]
        vectors = adjoint(vh[:count])
        maps = [np.column_stack([to @ vectors, np.eye(len(to))[-1]]) for to in (to_old, to_new)]
        rows = [
            np.hstack([sample.root[:, : len(to)] @ to, sample.root[:, len(to) :]])
            for sample, to in zip((self, new), maps, strict=True)
        ]
        joint = Sample(
            s[:count],
            right,
            old_tail + new_tail + energy(s[count:]),
            r_only(np.vstack(rows)),
            adjoint(maps[0]) @ self.grams @ maps[0] + adjoint(maps[1]) @ new.grams @ maps[1],
            new.parts,
            self.gaps.above(new.gaps),
            variables,
        )
        in_joint = new_rows @ vectors
        return joint, Comparison(
            old_root[:, :-1] @ to_old[:-1],
            new_rows - np.outer(new_root[:, -1], to_old[-1]),
            in_joint,
            energy(new_rows - in_joint @ adjoint(vectors)),
            new_tail,
        )


def _in_joint_units(old: Sample, new: Sample, reader: Reader) -> tuple[Variables | None, Tall]:
    """Return the variables of both samples together, and directions that span the rows of both.

    Each sample gives its right vectors in the joint scale, and then its mean less the joint one.
    """
    size, dtype = old.right.shape[0], reader.dtype
    if old.variables is None or new.variables is None:
        zeros = np.broadcast_to(np.zeros(1, dtype), (size, 1))
        return None, SideBySide([old.right, zeros, new.right, zeros])
    joint, tables = (
        Variables.blank(old.variables.treatment, size, reader),
        (old.variables, new.variables),
    )
    steps = reader.allocate((size, 4), dtype)

    def of_block(at: slice) -> tuple[slice, Described, Array]:
        first, second = (table[at] for table in tables)
        both = first._replace(moments=first.moments.plus(second.moments))
        factors, means, columns = both.factors, both.treatment.means, []
        for some in (first, second):
            shifts = (means(some.moments) - means(both.moments)) * (some.moments.counts > 0)
            ratios = np.divide(
                factors, some.factors, out=np.zeros_like(factors), where=factors != 0
            )
            columns += [ratios, shifts * factors]
        return at, both, np.array(columns).T

    for at, both, block in map_blocks(of_block, joint.table):
        joint.record(at, both.moments, both.applied)
        steps[at] = block

    def directions(at: Index) -> Array:
        old_ratios, old_shifts, new_ratios, new_shifts = np.hsplit(steps[at], 4)
        return np.hstack(
            [old.right[at] * old_ratios, old_shifts, new.right[at] * new_ratios, new_shifts]
        )

    return joint, Computed(SideBySide([old.right, new.right]), directions)
