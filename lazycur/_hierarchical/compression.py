"""Recursive skeletonisation (Martinsson and Rokhlin; Ho and Greengard), from sampled rows.

From the leaves up, each box keeps the few of its points that reproduce its interaction with rows
drawn from outside it. A point that is kept takes on the weight of those that it replaces, so that
the error which each box allows itself is an error in the original matrix.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazycur._errors import MemoryLimitError
from lazycur._hierarchical.interpolation import Interpolation, Pivoted, pivoted
from lazycur._hierarchical.nested import Coupling, NestedMatrix, Symmetry
from lazycur._hierarchical.sampling import Active, Sampler, rows_for
from lazycur._hierarchical.tree import Pairs, Tree, boxes_on
from lazycur._linalg.dense import energy, squared
from lazycur._types import Array
from lazycur._units import format_bytes

#: Takes pairs of rows and columns, as positions in the tree, and yields a new array for each.
#: It is given many at once, so that threads or workers can evaluate them together.
Read = Callable[[Iterable[tuple[Array, Array]]], Iterator[Array]]

OVERSAMPLING = 4.0  # rows drawn for each point of a box
_SAMPLE_COPIES = 3  # of a box's sample, held at once while it is read and factored


@dataclass(frozen=True)
class Problem:
    """A matrix to compress, and what is known of it beforehand."""

    read: Read
    tree: Tree
    symmetry: Symmetry
    diagonal: list[Array]  #: the block of each leaf
    noise: float  #: the relative rounding error of an entry
    compact: bool = False  #: whether most entries are exactly zero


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


class Compressed(NamedTuple):
    """The outcome."""

    matrix: NestedMatrix
    cut_short: bool  #: whether any rank was cut for lack of entries
    discarded: float  #: the squared error on the sampled rows


def coupled(tree: Tree, far_only: bool) -> Pairs:
    """Return the pairs of boxes that interact through their skeletons."""
    if far_only:
        return tree.neighbours.far
    boxes = np.arange(2, 2 << tree.depth)
    return Pairs(np.column_stack([boxes, boxes ^ 1]), 2 << tree.depth)


def near_entries(problem: Problem) -> int:
    """Return the entries of the blocks between near leaves, as the H2 form holds them."""
    tree, near = problem.tree, problem.tree.neighbours.near
    sizes = np.concatenate([np.zeros(1 << tree.depth, np.int64), np.diff(tree.edges(tree.depth))])
    return int(sizes[near.first] @ sizes[near.second]) * problem.symmetry.directions // 2


def least_entries(problem: Problem, settings: Settings) -> int:
    """Return a number of entries with which `compress` can finish, at whatever error."""
    if not problem.tree.depth:
        return 0
    work = _Compression(problem, settings)
    leaves = Active.everything(problem.tree, problem.tree.depth)
    near = near_entries(problem) if settings.far_only else 0
    return near + work.sampling_cost(leaves) + work.cost_above(leaves.level, 1)


def factored_samples(
    problem: Problem, settings: Settings, active: Active, sampler: Sampler, boxes: Sequence[int]
) -> Iterator[tuple[Pivoted, float]]:
    """Read and factor the rows drawn for each box. Yield that, and the energy that may be left."""
    both = problem.symmetry is Symmetry.NONE  # one skeleton then serves both directions
    members = [active.positions[active.span(box)] for box in boxes]
    samples, ahead = itertools.tee(
        sampler.draw(box, len(columns), settings.far_only, problem.compact)
        for box, columns in zip(boxes, members, strict=True)
    )
    blocks = problem.read(
        request
        for (rows, _), columns in zip(ahead, members, strict=True)
        for request in [(rows, columns), (columns, rows)][: 1 + both]
    )
    allowed = problem.symmetry.directions * settings.allowed(problem.tree, active.level)
    for box, (_, scales) in zip(boxes, samples, strict=True):
        block = next(blocks)
        if both:
            block, scales = np.vstack([block, next(blocks).T]), np.tile(scales, 2)
        block *= scales[:, None]
        block *= np.sqrt(active.weights[active.span(box)])
        left = max(allowed, problem.noise**2 * energy(block))
        yield pivoted(block, left), left


def compress(problem: Problem, settings: Settings, rng: np.random.Generator) -> Compressed:
    """Return the matrix in the HSS or the H2 form."""
    tree, work = problem.tree, _Compression(problem, settings)
    if settings.far_only:
        leaves = dict(zip(boxes_on(tree.depth), tree.leaves, strict=True))
        work.couple(leaves, tree.neighbours.near, offset=len(leaves))
    active = Active.everything(tree, tree.depth)
    while active.level:
        active = work.skeletonise(active, rng)
    matrix = NestedMatrix(problem.symmetry, problem.diagonal, work.bases, work.couplings)
    return Compressed(matrix, work.cut_short, work.discarded)


class _Compression:
    """The bases and blocks found so far, and what they have cost."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._pairs = coupled(problem.tree, settings.far_only)
        self._entries_left = settings.entries
        self._held = sum(block.nbytes for block in problem.diagonal)
        self.bases: dict[int, Interpolation] = {}
        self.couplings: list[Coupling] = []
        self.cut_short, self.discarded = False, 0.0

    def skeletonise(self, active: Active, rng: np.random.Generator) -> Active:
        """Find the skeletons of one level and their couplings, and return the level above."""
        problem, settings = self._problem, self._settings
        widest = int(np.diff(active.edges).max())
        sample = widest * min(int(rows_for(widest, settings.oversampling)), len(active.positions))
        self._require_room(_SAMPLE_COPIES * sample * problem.symmetry.directions)
        self._entries_left -= self.sampling_cost(active)
        most = self._affordable_rank(active.level, widest)
        sampler = Sampler(problem.tree, active, settings.oversampling, rng)
        skeletons, weights = {}, []
        boxes = boxes_on(active.level)
        samples = factored_samples(problem, settings, active, sampler, boxes)
        for box, (factored, allowed) in zip(boxes, samples, strict=True):
            rank, weight = factored.rank_for(allowed), active.weights[active.span(box)]
            self.cut_short |= rank > most
            basis = self.bases[box] = factored.interpolation(min(rank, most), np.sqrt(weight))
            self._hold(basis.coefficients)
            self.discarded += 2 / problem.symmetry.directions * factored.tails[len(basis.skeleton)]
            skeletons[box] = active.positions[active.span(box)][basis.skeleton]
            weights.append(
                weight[basis.skeleton] + squared(basis.coefficients) @ weight[basis.rest]
            )
        self.couple(skeletons, self._pairs)
        edges = np.cumsum([0, *map(len, weights)])[::2]
        positions = np.concatenate(list(skeletons.values()))
        return Active(active.level - 1, positions, edges, np.concatenate(weights))

    def couple(self, positions: dict[int, Array], pairs: Pairs, offset: int = 0) -> None:
        """Read the blocks between the given points of each pair of boxes."""
        mirrored = self._problem.symmetry is not Symmetry.NONE
        wanted = {}
        for box, rows in positions.items():
            partners = [
                partner
                for partner in pairs.of(box).tolist()
                if len(positions[partner]) and not (mirrored and partner < box)
            ]
            if partners and len(rows):
                wanted[box] = partners
        blocks = self._problem.read(
            (positions[box], np.concatenate([positions[partner] for partner in partners]))
            for box, partners in wanted.items()
        )
        for (box, partners), values in zip(wanted.items(), blocks, strict=True):
            self._entries_left -= values.size
            self._hold(values)
            self.couplings.append(Coupling(box + offset, np.array(partners) + offset, values))

    def sampling_cost(self, active: Active) -> int:
        """Return the most entries that the samples of a level take."""
        sizes = np.diff(active.edges)
        outside = len(active.positions) - sizes
        rows = np.minimum(rows_for(sizes, self._settings.oversampling), outside)
        return int(rows @ sizes) * self._problem.symmetry.directions

    def cost_above(self, level: int, rank: int) -> int:
        """Return the most entries still to read, if no rank from this level up is higher."""
        pairs = int(np.searchsorted(self._pairs.first, 2 << level))
        rows = int(rows_for(2 * rank, self._settings.oversampling))
        drawn = sum(min(rows, 2 * rank * ((1 << up) - 1)) << up for up in range(1, level))
        return (pairs // 2 * rank**2 + drawn * 2 * rank) * self._problem.symmetry.directions

    def _affordable_rank(self, level: int, widest: int) -> int:
        ranks = range(1, widest + 1)
        return bisect.bisect(ranks, self._entries_left, key=lambda k: self.cost_above(level, k))

    def _hold(self, values: Array) -> None:
        self._held += values.nbytes
        self._require_room(0)

    def _require_room(self, working_entries: int) -> None:
        needed = self._held + working_entries * self._problem.diagonal[0].itemsize
        if needed > self._settings.memory:
            raise MemoryLimitError(
                f"the hierarchical matrix needs more than {format_bytes(needed)}, and has room "
                f"for {format_bytes(self._settings.memory)}; raise memory= or tol"
            )
