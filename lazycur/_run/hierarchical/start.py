"""The first reads of a build, and the limits that it is refused by."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from lazycur._errors import BudgetError, MemoryLimitError
from lazycur._hierarchical.problem import Read, from_memory
from lazycur._hierarchical.survey import Survey, drawn_lines, survey, survey_entries
from lazycur._hierarchical.tree import LEAF_SIZE, Tree
from lazycur._linalg.dense import double, kernel_slack
from lazycur._oracle.reader import Reader
from lazycur._run.hierarchical.geometry import Geometry
from lazycur._types import Array, DType
from lazycur._units import format_bytes, format_passes, round_up

_LINES_SHARE = 1 / 16  # of the budget and of the memory, for the survey's whole rows
_MOST_PASSES = 16  # over chunks that are in the points' order, each level takes about one


class Entries:
    """The matrix that a build reads, in double precision. It can be taken into memory."""

    def __init__(self, reader: Reader, geometry: Geometry, precision: DType) -> None:
        """``precision`` is the type that the source computes in."""
        self.reader, self.precision, self._geometry = reader, precision, geometry
        self._with_columns = geometry.columns is None and not reader.psd
        self._in_memory: Read | None = None

    @property
    def is_thin(self) -> bool:
        """Whether any sample of it would be all of it."""
        return min(self.reader.shape) <= LEAF_SIZE

    @property
    def is_in_memory(self) -> bool:
        """Whether reading it costs nothing more."""
        return self._in_memory is not None

    @property
    def first_entries(self) -> int:
        """About the entries that `surveyed` reads."""
        shape = self.reader.shape
        return math.prod(shape) if self.is_thin else survey_entries(shape, self._with_columns)

    def read(self, requests: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        """Yield some blocks, by the user's indices."""
        return (self._in_memory or self._from_source)(requests)

    def _from_source(self, requests: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        reader = self.reader
        unwatched = not reader.grid.by_entry and reader.remaining == math.inf
        for block in reader.blocks(requests):
            if unwatched and reader.spent > _MOST_PASSES * reader.grid.size:
                raise BudgetError(
                    f"the source's chunks have been read {_MOST_PASSES} times over, as they do not "
                    "fit in the cache and the build reads scattered rows; load it into memory, "
                    "raise memory=, give its kernel to from_kernel, or allow more with budget="
                )
            yield block.astype(double(reader.dtype), copy=False)

    def take_into_memory(self) -> None:
        """Read the whole matrix, once."""
        if not self.is_in_memory:
            rows, columns = map(np.arange, self.reader.shape)
            self._in_memory = from_memory(next(self.read([(rows, columns)])), rows, columns)

    def require_first(self) -> None:
        """Refuse limits in which not even the survey fits."""
        require_budget(self.reader, self.first_entries)
        require_memory(self.reader, self.first_entries * double(self.reader.dtype).itemsize)

    def surveyed(self, for_solves: bool, rng: np.random.Generator, dense: bool = False) -> Survey:
        """Read some rows, build the tree that suits them, and read its leaves."""
        shape, dense = self.reader.shape, dense or self.is_thin
        if dense:
            self.take_into_memory()
        most = _LINES_SHARE * min(
            self.reader.remaining, self.reader.memory / double(self.precision).itemsize
        )
        lines = drawn_lines(self.read, shape, self._with_columns, most, rng)
        tree = Tree.undivided(shape) if dense else self._geometry.tree_for(lines)
        found = survey(self.read, tree, lines, self.precision, self.reader.psd, for_solves)
        if tree.one_set and not self.reader.diagonal_cost:
            self._check_declared_diagonal(tree, found.problem.diagonal)
        return found

    def _check_declared_diagonal(self, tree: Tree, leaves: list[Array]) -> None:
        evaluated = np.concatenate([leaf.diagonal() for leaf in leaves])[tree.rows.positions]
        sizes = np.maximum(np.abs(evaluated), np.median(np.abs(evaluated)))
        allowed = kernel_slack(self.precision) * sizes
        if (wrong := np.abs(self.reader.diagonal() - evaluated) > allowed).any():
            at = np.argmax(wrong)
            raise ValueError(
                f"diagonal= disagrees with the kernel at entry ({at}, {at}); correct it, or drop "
                "it. Noise that the kernel leaves out, as scikit-learn's WhiteKernel does, goes "
                "in nugget="
            )


def require_budget(reader: Reader, entries: float) -> None:
    """Refuse to go on if so many entries more cannot be paid for."""
    if entries > reader.remaining:
        needed = format_passes(round_up((reader.spent + entries) / reader.grid.size))
        raise BudgetError(
            f"a hierarchical matrix of this size needs over {needed} at any tol. That is only a "
            "lower bound, and the build may need several times as much; raise budget=, or drop it"
        )


def require_memory(reader: Reader, needed: int) -> None:
    """Refuse to go on if so many bytes do not fit."""
    if needed > reader.memory:
        raise MemoryLimitError(
            f"the hierarchical matrix needs at least {format_bytes(needed)}, and memory is "
            f"{format_bytes(reader.memory)}; raise memory="
        )
