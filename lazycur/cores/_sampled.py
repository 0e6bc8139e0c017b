"""Cores fitted to sampled entries."""

import hashlib
import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from lazycur._checks import check_choice, check_count
from lazycur._goal import Cost, Selection
from lazycur._oracle.indices import checked_positions
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._skeleton.bases import Bases
from lazycur._types import Array
from lazycur.cores._base import CoreMethod, Fitted
from lazycur.cores._normal_equations import of_entries
from lazycur.cores._observations import (
    SAMPLES_PER_UNKNOWN,
    SPARE_SAMPLES,
    draw_observations,
    observation_cost,
)

_ENTRIES_PER_LOG = 4  # CUR+ needs O(r^2 ln r); ten times the least that recovers a Gaussian matrix


@dataclass(frozen=True)
class _OnSample(CoreMethod):
    samples: int | None = None
    _truncates_first: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("samples", self.samples, optional=True)

    def _cost(self, reader: Reader, n_rows: int, n_columns: int, rank: int) -> Cost:
        return observation_cost(reader, n_columns, n_rows, self.samples)

    def _middle(
        self, reader: Reader, skeleton: Skeleton, bases: Bases, rank: int, rng: np.random.Generator
    ) -> Array:
        raise NotImplementedError

    def _fit(
        self, reader: Reader, selection: Selection, rank: int, rng: np.random.Generator
    ) -> Fitted:
        skeleton, most = selection.skeleton, rank if self._truncates_first else None
        bases = Bases.of(skeleton.columns, skeleton.rows, reader.allocate, most)
        middle = np.zeros((bases.left.shape[1], bases.right.shape[1]))
        if middle.size:
            middle = self._middle(reader, skeleton, bases, rank, rng)
        core, _ = bases.core(middle, rank)
        return Fitted(core)


@dataclass(frozen=True)
class Sampled(_OnSample):
    """Double-sided least squares on sampled entries: Algorithm 1 of Luan and Zhao (thesis 5.1).

    An entry is drawn, with replacement, by the product of its leverage scores in C and in R, and
    weighted by the inverse. Departures: a chunked source is sampled in whole chunks, by their
    summed leverage, and in more of them where the lines form clusters; the solver is conjugate
    gradients in the orthonormal bases, and warns if it fails; the solution is truncated at the
    rank; and a sample as large as the matrix becomes one exact pass.

    Parameters
    ----------
    samples : int, optional
        Entries to draw; ``10 * n_columns * n_rows + 200`` by default. The paper's experiments use
        4 times the product. Near the product itself the fit blows up.
    distribution : {"leverage", "uniform"}
        ``"uniform"``, without replacement, is the paper's baseline.
    reuse : bool
        On a grid by entry, count the entries of C and R exactly, and draw only outside them.
        That keeps the sum unbiased and lowers its variance. False is the paper's algorithm.
    """

    distribution: Literal["leverage", "uniform"] = "leverage"
    reuse: bool = True
    name: ClassVar[str] = "sampled"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("distribution", self.distribution, ("leverage", "uniform"))

    def _middle(
        self, reader: Reader, skeleton: Skeleton, bases: Bases, rank: int, rng: np.random.Generator
    ) -> Array:
        by_leverage, known = self.distribution == "leverage", skeleton if self.reuse else None
        equations = draw_observations(reader, bases, self.samples, by_leverage, rng, known)
        return equations.solve(reader.memory)


@dataclass(frozen=True)
class Unbiased(_OnSample):
    """CUR-E, a baseline of Xu, Jin and Zhou: ``pinv(C) @ E @ pinv(R)``, truncated at the rank.

    E holds uniformly sampled entries, scaled so that its mean is the matrix. Its variance makes
    this far worse than `CurPlus` on the same entries.

    Parameters
    ----------
    samples : int, optional
        As for `Sampled`.
    """

    name: ClassVar[str] = "unbiased"

    def _middle(
        self, reader: Reader, skeleton: Skeleton, bases: Bases, rank: int, rng: np.random.Generator
    ) -> Array:
        return draw_observations(reader, bases, self.samples, False, rng).right_side


@dataclass(frozen=True, repr=False)
class CurPlus(_OnSample):
    """CUR+ of Xu, Jin and Zhou: least squares between the leading singular vectors of C and of R.

    Only rank x rank numbers are fitted. A chunked source is sampled in whole chunks.

    Parameters
    ----------
    samples : int, optional
        Entries to draw uniformly; by default about ``4 * r**2 * ln(r)``, and at least ``10 *
        r**2``.
    entries : (i, j) or (i, j, values), optional
        The entries to fit, in place of a sample. With their values, nothing is read for them.
    """

    entries: tuple[ArrayLike, ...] | None = None
    name: ClassVar[str] = "cur_plus"
    _truncates_first: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.entries is None:
            return
        if self.samples is not None:
            raise ValueError("give samples or entries, not both")
        shapes = {np.shape(part) for part in self.entries}
        if (
            len(self.entries) not in (2, 3)
            or len(shapes) > 1
            or len(min(shapes)) != 1
            or min(shapes) == (0,)
        ):
            raise ValueError(
                "entries must be (i, j) or (i, j, values): flat, non-empty and of one length"
            )
        if np.isinf(self.entries[-1]).any():
            raise ValueError("the values in entries hold an infinity; remove it")

    def __repr__(self) -> str:
        if self.entries is None:
            return f"CurPlus(samples={self.samples})"
        digest = hashlib.sha256(
            b"".join(np.asarray(part).tobytes() for part in self.entries)
        ).hexdigest()
        return f"CurPlus(entries=<{np.size(self.entries[0])} entries, {digest[:12]}>)"

    def _positions(self, reader: Reader) -> tuple[Array, Array]:
        assert self.entries is not None
        (m, n), (i, j, *_) = reader.shape, self.entries
        rows = checked_positions(np.asarray(i), m, "row")
        return rows, checked_positions(np.asarray(j), n, "column")

    def _check(self, reader: Reader) -> None:
        if self.entries is not None:
            self._positions(reader)
            if np.iscomplexobj(self.entries[-1]) and reader.dtype.kind != "c":
                raise TypeError("the values in entries are complex, and the matrix is real")

    def _count(self, reader: Reader, rank: int) -> int | None:
        if self.samples is not None or not reader.grid.by_entry:
            return self.samples
        per_unknown = max(SAMPLES_PER_UNKNOWN, _ENTRIES_PER_LOG * math.log(rank))
        return math.ceil(rank**2 * per_unknown) + SPARE_SAMPLES

    def _cost(self, reader: Reader, n_rows: int, n_columns: int, rank: int) -> Cost:
        if self.entries is None:
            return observation_cost(reader, rank, rank, self._count(reader, rank))
        if len(self.entries) == 3:
            return Cost.fixed(0)
        (i, j), grid = self._positions(reader), reader.grid
        if grid.by_entry:
            return Cost.fixed(len(i) * reader.entry_cost)
        chunks = np.unique(grid.rows.group_of(i) * grid.columns.count + grid.columns.group_of(j))
        return Cost.fixed(min(len(chunks) * grid.chunk_size, grid.size))

    def _middle(
        self, reader: Reader, skeleton: Skeleton, bases: Bases, rank: int, rng: np.random.Generator
    ) -> Array:
        if self.entries is None:
            equations = draw_observations(reader, bases, self._count(reader, rank), False, rng)
            return equations.solve(reader.memory)
        i, j = self._positions(reader)
        given = self.entries[2:]
        values = np.asarray(given[0]) * reader.scale if given else reader.with_gaps().entries(i, j)
        weights = np.full(len(i), reader.grid.size / len(i))
        return of_entries(bases, i, j, values, weights).solve(reader.memory)
