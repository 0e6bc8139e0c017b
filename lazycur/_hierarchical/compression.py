"""Recursive skeletonisation (Martinsson and Rokhlin; Ho and Greengard), from sampled rows.

From the leaves up, each box keeps the few of its points that reproduce its interaction with rows
drawn from outside it. A point that is kept takes on the weight of those that it replaces, so that
the error which each box allows itself is an error in the original matrix.

Near the root the samples overlap. There the block between all the points that are left is read
once, and serves every level above.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._errors import MemoryLimitError
from lazycur._hierarchical.bases import Bases
from lazycur._hierarchical.interpolation import Interpolation, Pivoted, pivoted
from lazycur._hierarchical.nested import Coupling, NestedMatrix, Symmetry
from lazycur._hierarchical.problem import Level, Problem, Settings, from_memory
from lazycur._hierarchical.sampling import Active, Sampler, rows_for
from lazycur._hierarchical.tree import Pairs, Tree, boxes_on
from lazycur._linalg.dense import energy, squared
from lazycur._types import Array
from lazycur._units import format_bytes

#: If sampling would still read this share of the matrix, the remaining block is read whole even
#: where it takes more memory than the result.
_LARGE_SHARE = 0.25
_WHOLE_SHARE = 0.5  # of the free memory; the levels above need the rest
_SAMPLE_COPIES = 3  # of a box's sample, held at once while it is read and factored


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
    heights, widths = (np.diff(tree[axis].leaf_edges) for axis in (0, 1))
    first, second = (
        boxes[near.first >= len(widths)] - len(widths) for boxes in (near.first, near.second)
    )
    return int(heights[first] @ widths[second]) * problem.symmetry.directions // 2


def least_entries(problem: Problem, settings: Settings) -> int:
    """Return a number of entries with which `compress` can finish, at whatever error."""
    if not problem.tree.depth:
        return 0
    work = _Compression(problem, settings)
    leaves = Level.everything(problem, problem.tree.depth)
    near = near_entries(problem) if settings.far_only else 0
    return near + work.sampling_cost(leaves) + work.cost_above(problem.tree.depth, 1)


def factored_samples(
    problem: Problem,
    settings: Settings,
    level: Level,
    axis: int,
    boxes: Sequence[int],
    rng: np.random.Generator,
) -> Iterator[tuple[Pivoted, float]]:
    """Read and factor the sample of each box's columns, or for axis 0 of its rows.

    With each comes the energy that may be left in it.
    """
    own, axes = level[axis], problem.sampled_axes(axis)
    sampler = Sampler(problem.tree, level[1 - axis], own.widths.max(), settings.oversampling, rng)
    samples, ahead = itertools.tee(
        sampler.draw(box, len(own.within(box)), settings.far_only, problem.compact) for box in boxes
    )
    blocks = problem.read(
        (outside, own.within(box)) if sampled else (own.within(box), outside)
        for box, (outside, _) in zip(boxes, ahead, strict=True)
        for sampled in axes
    )
    allowed = len(axes) * settings.allowed(problem.tree, own.level)
    for box, (outside, scales) in zip(boxes, samples, strict=True):
        parts = [next(blocks) if sampled else next(blocks).T for sampled in axes]
        if problem.skew is not None:
            ratios = problem.skew[outside, None] / problem.skew[own.within(box)]
            parts = [parts[0] * ratios, parts[1] / ratios]
        block = parts[0] if len(parts) == 1 else np.vstack(parts)
        block *= np.tile(scales, len(parts))[:, None]
        block *= np.sqrt(own.weights[own.span(box)])
        left = max(allowed, problem.noise**2 * energy(block))
        yield pivoted(block, left), left


def compress(problem: Problem, settings: Settings, rng: np.random.Generator) -> Compressed:
    """Return the matrix in the HSS or the H2 form."""
    tree, work = problem.tree, _Compression(problem, settings)
    level = Level.everything(problem, tree.depth)
    if settings.far_only:
        work.couple(level, tree.neighbours.near, offset=1 << tree.depth)
    for _ in range(tree.depth):
        level = work.skeletonise(level, rng)
    axes = tree.axes if problem.skew is None else (0, 1)
    bases = [Bases(tree[axis].leaf_edges, work.bases[axis]) for axis in axes]
    matrix = NestedMatrix(problem.symmetry, problem.diagonal, bases[0], bases[-1], work.couplings)
    return Compressed(matrix, work.cut_short, work.discarded)


class _Compression:
    """The bases and blocks found so far, and what they have cost."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._pairs = coupled(problem.tree, settings.far_only)
        self._entries_left = settings.entries
        self._held = sum(block.nbytes for block in problem.diagonal)
        self._kept = 0.0  # the share of its points that the last level kept
        self._reads_source = True
        self.bases: list[dict[int, Interpolation]] = [{}, {}]  #: by axis, and then by box
        self.couplings: list[Coupling] = []
        self.cut_short, self.discarded = False, 0.0

    def skeletonise(self, level: Level, rng: np.random.Generator) -> Level:
        """Find the skeletons of one level and their couplings, and return the level above."""
        widest = int(max(side.widths.max() for side in level))
        sample = widest * min(int(rows_for(widest, self._settings.oversampling)), max(level.shape))
        working = _SAMPLE_COPIES * sample * len(self._problem.sampled_axes(1))
        self._require_room(working)
        if self._reads_source and self._is_better_read_whole(level, working):
            self._read_whole(level)
        self._entries_left -= self.sampling_cost(level)
        most = self._affordable_rank(level.rows.level, widest)
        kept = [self._skeletons(level, axis, most, rng) for axis in self._problem.tree.axes]
        skeletons = Level(kept[0], kept[-1])
        self.couple(skeletons, self._pairs)
        self._kept = sum(skeletons.shape) / max(sum(level.shape), 1)
        parents = [side._replace(level=side.level - 1, edges=side.edges[::2]) for side in kept]
        return Level(parents[0], parents[-1])

    def _is_better_read_whole(self, level: Level, working: int) -> bool:
        """Tell whether the block of the remaining points is cheaper than its samples, and fits."""
        entries, at = math.prod(level.shape), level.rows.level
        between_boxes = entries - int(level.rows.widths @ level.columns.widths)
        cost = between_boxes * self._problem.symmetry.directions / 2
        rank = int(self._kept * math.sqrt(entries)) >> at
        sampled = self.sampling_cost(level) + self.cost_above(at, rank)
        # A small saving is not worth a block that is larger than the result.
        matters = (
            self._entries_left < math.inf
            or sampled > _LARGE_SHARE * math.prod(self._problem.tree.shape)
            or entries * self._problem.diagonal[0].itemsize <= self._held
        )
        cheaper = cost <= min(sampled, self._entries_left)
        return matters and cheaper and self._can_read_whole(entries + working)

    def _can_read_whole(self, entries: int) -> bool:
        room = _WHOLE_SHARE * (self._settings.memory - self._held)
        return not self._settings.far_only and entries * self._problem.diagonal[0].itemsize <= room

    def _read_whole(self, level: Level) -> None:
        """Read the blocks between all the boxes of a level, and answer later reads from them."""
        problem, (rows, columns) = self._problem, level
        parts = []
        for box in boxes_on(rows.level):
            own = columns.span(box)
            parts.append((rows.span(box), slice(own.stop, None)))
            if problem.symmetry is Symmetry.NONE:
                parts.append((rows.span(box), slice(own.start)))
        block = np.zeros(level.shape, problem.diagonal[0].dtype)
        requests = ((rows.positions[down], columns.positions[across]) for down, across in parts)
        for (down, across), values in zip(parts, problem.read(requests), strict=True):
            block[down, across] = values
            if problem.symmetry is not Symmetry.NONE:
                block[across, down] = problem.symmetry.mirror(values)
        self._problem = replace(problem, read=from_memory(block, rows.places(), columns.places()))
        self._reads_source, self._entries_left = False, math.inf
        self._hold(block)

    def _skeletons(self, level: Level, axis: int, most: int, rng: np.random.Generator) -> Active:
        """Return the points that one side keeps, at most ``most`` in a box."""
        own, boxes = level[axis], boxes_on(level[axis].level)
        samples = factored_samples(self._problem, self._settings, level, axis, boxes, rng)
        skeletons, weights = [], []
        for box, (factored, allowed) in zip(boxes, samples, strict=True):
            rank, weight = factored.rank_for(allowed), own.weights[own.span(box)]
            self.cut_short |= rank > most
            basis = factored.interpolation(min(rank, most), np.sqrt(weight))
            self._keep(basis, axis, box, own.within(box))
            tail = factored.tails[len(basis.skeleton)]
            self.discarded += 2 / self._problem.symmetry.directions * tail
            skeletons.append(own.within(box)[basis.skeleton])
            weights.append(
                weight[basis.skeleton] + squared(basis.coefficients) @ weight[basis.rest]
            )
        edges = np.cumsum([0, *map(len, skeletons)])
        return Active(
            own.side, own.level, np.concatenate(skeletons), edges, np.concatenate(weights)
        )

    def _keep(self, basis: Interpolation, axis: int, box: int, positions: Array) -> None:
        """Keep a box's basis. Undoing a skew makes one for the rows and another for the columns."""
        skew, found = self._problem.skew, {axis: basis}
        if skew is not None:
            ratios = skew[positions[basis.skeleton], None] / skew[positions[basis.rest]]
            found = {
                0: basis._replace(coefficients=basis.coefficients * ratios),
                1: basis._replace(coefficients=basis.coefficients / ratios),
            }
        for side, kept in found.items():
            self.bases[side][box] = kept
            self._hold(kept.coefficients)

    def couple(self, level: Level, pairs: Pairs, offset: int = 0) -> None:
        """Read the blocks between the points of each pair of boxes on a level."""
        (rows, columns), mirrored = level, self._problem.symmetry is not Symmetry.NONE
        boxes, widths, wanted = boxes_on(rows.level), columns.widths, {}
        for box in boxes:
            partners = pairs.of(box)
            partners = partners[(widths[partners - boxes[0]] > 0) & (partners > mirrored * box)]
            if len(partners) and len(rows.within(box)):
                wanted[box] = partners
        blocks = self._problem.read(
            (rows.within(box), np.concatenate([columns.within(p) for p in partners.tolist()]))
            for box, partners in wanted.items()
        )
        for (box, partners), values in zip(wanted.items(), blocks, strict=True):
            self._entries_left -= values.size
            self._hold(values)
            self.couplings.append(Coupling(box + offset, partners + offset, values))

    def sampling_cost(self, level: Level) -> int:
        """Return the most entries that the samples of a level take."""
        cost = 0
        for own, other in (level, level[::-1]):
            outside = len(other.positions) - other.widths
            drawn = np.minimum(rows_for(own.widths, self._settings.oversampling), outside)
            cost += int(drawn @ own.widths)
        return cost * self._problem.symmetry.directions // 2

    def cost_above(self, level: int, rank: int) -> int:
        """Return the most entries still to read, if no rank from this level up is higher."""
        rows, cost = rows_for(2 * rank, self._settings.oversampling), 0
        for at in range(1, level + 1):  # from the root down, for the skeletons of each level
            boxes, pairs = 1 << at, np.diff(self._pairs.first.searchsorted([1 << at, 2 << at]))[0]
            cost += pairs // 2 * rank**2 + boxes * rank * min(int(rows), (boxes - 2) * rank)
            if self._can_read_whole((boxes * rank) ** 2):
                cost = min(cost, boxes * (boxes - 1) // 2 * rank**2)
        return int(cost) * self._problem.symmetry.directions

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
                f"for {format_bytes(self._settings.memory)} beside any factors; "
                "raise memory= or tol"
            )
