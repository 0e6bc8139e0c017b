"""Choosing the form from a few trial boxes, before the bulk of the reading.

HSS has direct solves and is the rule. On a surface or in a volume its skeletons keep growing, and
there H2 is chosen, if a rough HSS form is cheap enough to precondition it.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.compression import factored_samples, near_entries
from lazycur._hierarchical.problem import OVERSAMPLING, Level, Problem, Settings
from lazycur._hierarchical.tree import Tree

_LEAST_SIZE = 2048  # below it, any form is quick
_FIRST_WIDTH, _LAST_WIDTH = 512, 2048  # the most points in the first trial box, and in the last
_HIGHEST_LEVEL = 3  # a box above it has too few points around it to be typical
_TRIALS = 3
_CHEAP_LEVELS = 2.5  # the leaves have few points, and the top boxes few rows outside them
_TRIAL_OVERSAMPLING = 2.0  # enough to tell a rank, though not to interpolate
_INCOMPRESSIBLE = 0.85  # the share of a box's points in its skeleton
_LARGE_RANK = 100  # of a first trial box; up to it HSS costs no more than H2 and a preconditioner
_ROUGH_SAVING = 0.65  # the most of the rank that a preconditioner may need; its cost is the square
_LEAST_SAVING = 0.5  # of the dense matrix, for H2 to be worth having


class Form(Enum):
    """What to build."""

    HSS = auto()
    H2 = auto()
    PRECONDITIONED_H2 = auto()
    DENSE = auto()  #: nothing would be saved


class Trial(NamedTuple):
    """The skeleton of a typical box."""

    level: int
    width: int
    rank: int
    rough_rank: int

    @property
    def compresses(self) -> bool:
        """Whether the skeleton is clearly smaller than the box."""
        return self.rank <= _INCOMPRESSIBLE * self.width

    def __str__(self) -> str:
        return f"a box of {self.width} points needs {self.rank} of them in its skeleton"

    def passes(self, tree: Tree) -> float:
        """Return about the share of the matrix that HSS would read, if each level costs alike."""
        size = max(tree.shape)
        parents = OVERSAMPLING * (2 * self.rank) ** 2 * size / (2 * self.width) * len(tree.axes)
        return parents * (tree.depth - _CHEAP_LEVELS) / math.prod(tree.shape)


class Choice(NamedTuple):
    """A form, and the trial that it rests on."""

    form: Form
    trial: Trial | None = None
    h2_entries: float = math.inf  #: about those that the H2 form would hold

    @property
    def reason(self) -> str:
        """What it rests on, as a sentence."""
        return (
            f"On trial, {self.trial}."
            if self.trial
            else "The matrix, or the budget, is too small for trial boxes."
        )


def choose(
    problem: Problem, settings: Settings, rough_error: float, rng: np.random.Generator
) -> Choice:
    """Choose a form. ``rough_error`` is what a preconditioner may have, or 0 if none can exist."""
    tree = problem.tree
    trial_entries = _TRIALS * _TRIAL_OVERSAMPLING * problem.symmetry.directions * _FIRST_WIDTH**2
    if max(tree.shape) <= _LEAST_SIZE or settings.entries < 4 * trial_entries:
        return Choice(Form.HSS)
    side = tree[_longer_axis(tree)]
    levels = range(_HIGHEST_LEVEL, tree.depth + 1)
    level = next(at for at in levels if np.diff(side.edges(at)).max() <= _FIRST_WIDTH)
    first = last = _trial(problem, settings, rough_error, level, _TRIALS, rng)
    rough_is_cheap = rough_error > 0 and first.rough_rank <= _ROUGH_SAVING * first.rank
    spatial = not tree.planar and first.rank > _LARGE_RANK
    h2 = Form.PRECONDITIONED_H2 if rough_is_cheap else Form.H2
    h2_first = spatial and (rough_is_cheap or not rough_error or first.passes(tree) > _LEAST_SAVING)
    if h2_first and (entries := _h2_entries(problem, settings, rng)) < math.inf:
        return Choice(h2, first, entries)
    while not last.compresses and _can_climb(problem, settings, last):
        last = _trial(problem, settings, rough_error, last.level - 1, 1, rng)
    if last.compresses and not (spatial and last.passes(tree) > 1):
        return Choice(Form.HSS, last)
    entries = math.inf if h2_first else _h2_entries(problem, settings, rng)
    return Choice(h2 if entries < math.inf else Form.DENSE, last, entries)


def _longer_axis(tree: Tree) -> int:
    return int(tree.columns.size >= tree.rows.size)


def _can_climb(problem: Problem, settings: Settings, trial: Trial) -> bool:
    width = 2 * trial.width
    entries = _TRIAL_OVERSAMPLING * problem.symmetry.directions * width**2
    return trial.level > _HIGHEST_LEVEL and width <= _LAST_WIDTH and 8 * entries < settings.entries


def _trial(
    problem: Problem,
    settings: Settings,
    rough_error: float,
    level: int,
    count: int,
    rng: np.random.Generator,
) -> Trial:
    """Skeletonise a few boxes straight from their points, and return the middle one by rank."""
    tree, trials = problem.tree, []
    axis = _longer_axis(tree)
    positions = (np.arange(count) + rng.random()) / count * tree[axis].size
    boxes = (1 << level) + tree[axis].edges(level).searchsorted(positions, "right") - 1
    settings = replace(settings, oversampling=_TRIAL_OVERSAMPLING)
    rough = problem.symmetry.directions * Settings(rough_error).allowed(tree, level)
    points = Level.everything(problem, level)
    for factored, allowed in factored_samples(problem, settings, points, axis, boxes.tolist(), rng):
        ranks = factored.rank_for(allowed), factored.rank_for(max(rough, allowed))
        trials.append(Trial(level, len(factored.pivots), *ranks))
    return sorted(trials, key=lambda trial: trial.rank)[count // 2]


def _h2_entries(problem: Problem, settings: Settings, rng: np.random.Generator) -> float:
    """Return about the size of the H2 form, or infinity unless it is clearly below the matrix's."""
    tree, settings = problem.tree, replace(settings, far_only=True)
    dense = math.prod(tree.shape) * problem.symmetry.directions / 2
    entries, compressing = float(near_entries(problem)), False
    levels = np.log2(tree.neighbours.far.first).astype(int)
    rank = 0
    for level in range(tree.depth, 0, -1):
        pairs, width = np.count_nonzero(levels == level), max(tree.shape) >> level
        if entries > _LEAST_SAVING * dense:
            return math.inf
        if pairs and not compressing and width <= _FIRST_WIDTH:
            rank = _trial(problem, settings, 0, level, _TRIALS, rng).rank
            compressing = rank <= width / 2  # from there up, ranks hardly grow
        elif not compressing:
            rank *= 2
        entries += pairs * rank**2 * problem.symmetry.directions / 2
    return entries if entries <= _LEAST_SAVING * dense else math.inf
