"""The columns that a search has read. Its rows are the same thing, for the transpose."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.completion import fit_rows
from lazycur._linalg.dense import adjoint, energy, numerical_rank, row_energies
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.qr import r_only, right_singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import (
    Mapped,
    Picked,
    Product,
    SideBySide,
    Tall,
    map_blocks,
    materialise,
    per_row,
    total_energy,
)
from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.factors import among, blanked
from lazycur._results.report import no_indices
from lazycur._streaming.panels import Width
from lazycur._streaming.sweep import sweep
from lazycur._types import Array

_ROWS_FITTED = 4096
_PROBES = 12


@dataclass(frozen=True)
class _Part:
    """Some whole columns: those ``held`` as they are, and all of them as ``sketch @ basis.T``."""

    lines: Array
    held: Array
    values: Tall  #: of those held
    sketch: Tall | None = None  #: None where they are all held, and not worth compressing
    basis: Array | None = None
    lost: float = 0.0

    @property
    def compact(self) -> Tall:
        return self.values if self.sketch is None else self.sketch


def _has_gaps(tall: Tall) -> bool:
    return bool(np.isnan(total_energy(tall)))


def _count_observed(block: Array) -> tuple[int]:
    return (int(np.count_nonzero(~np.isnan(block))),)


class Sample:
    """All that has been read of the columns, without gaps. It is made anew after each read."""

    def __init__(self, parts: list[_Part], chances: Array, rank: int) -> None:
        self._parts, self._rank = parts, rank
        self.sketch = SideBySide([part.compact for part in parts])
        #: The chance that each column of the sketch had of being read.
        self.chances = chances
        self.lost = sum(part.lost for part in parts)
        self.is_one_svd = len(parts) == 1 and isinstance(parts[0].sketch, np.ndarray | Product)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The singular values of the weighted sketch, and the mixes that give them."""
        weights = self.weights
        s, vectors = (
            right_singular(Mapped(self.sketch, lambda block: block * weights), 4 * self._rank)
            if np.ptp(weights)
            else right_singular(self.sketch, 4 * self._rank)
        )
        return s, weights[:, None] * vectors

    @cached_property
    def unbiased_values(self) -> Array:
        """The singular values with weights that make sums of squares unbiased, up to a factor."""
        s, mixes = self.spectrum
        further = self.weights / np.sqrt(np.mean(self.weights**4))
        return (
            np.linalg.svd(s[:, None] * adjoint(mixes) / self.weights * further, compute_uv=False)
            if np.ptp(further)
            else s
        )

    @cached_property
    def weights(self) -> Array:
        """Weights that go half way to the unbiased ones, which are too noisy."""
        weights = self.chances**-0.25
        return (
            np.asarray(weights / np.sqrt(np.mean(weights**2)))
            if np.ptp(weights) > 1e-9
            else np.ones(len(weights))
        )

    def reduce(self, tall: Tall) -> Array:
        """Return the rows of ``tall`` at these columns, combined as the sketch combines them."""
        at = ((part.basis, tall[part.lines]) for part in self._parts)
        return np.vstack([rows if basis is None else adjoint(basis) @ rows for basis, rows in at])

    def compare(self, model: LowRank, skipped: Array) -> tuple[float, float]:
        """Return a model's squared error on these columns, and their energy, less some rows."""
        skipped, height = np.sort(skipped), self.sketch.shape[0]
        maps: list[tuple[Tall, Array | None, Array]] = []
        lost = 0.0
        for part in self._parts:
            right = model.right[part.lines]
            if part.basis is None or len(part.held) == len(part.lines):
                maps.append((part.values, None, model.right[part.held]))
            else:  # in coordinates of the span of both
                r = r_only(np.hstack([part.basis, right]))
                own, modelled = np.hsplit(r, [part.basis.shape[1]])
                maps.append((part.compact, own, modelled))
                lost += part.lost * (1 - len(skipped) / height)

        def on_block(rows: slice) -> Array:
            left, sums = model.left[rows], np.zeros(2)
            counted = ~among(as_array(rows), skipped)
            for tall, own, right in maps:
                values = tall[rows] if own is None else tall[rows] @ own.T
                sums += (
                    row_energies(values - left @ right.T) @ counted,
                    row_energies(values) @ counted,
                )
            return sums

        residual, total = sum(map_blocks(on_block, self.sketch), np.zeros(2)) + lost
        return float(residual), float(total)

    def candidates(self) -> tuple[Array, Tall]:
        """Return the columns that are held as they are, and their values."""
        held = np.concatenate([part.held for part in self._parts])
        return held, SideBySide([part.values for part in self._parts])


class Lines:
    """Whole strips of columns: held as they are if narrow, compressed on arrival if wide."""

    sample: Sample

    def __init__(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> None:
        self.reader, self._goal, self._rng = reader.with_gaps(), goal, rng
        self.partition = reader.grid.columns
        self.groups, self.indices = no_indices(), no_indices()
        #: How many times over each group would have been drawn so far, on average.
        self.expected_draws = np.zeros(self.partition.count)
        #: The rows in which nothing has been observed.
        self.missing_rows = no_indices()
        self._parts: list[_Part] = []  # as read, with NaN
        self._has_gaps, self.scattered_share = False, 0.0

    @property
    def strip_cost(self) -> int:
        """The most that one strip costs."""
        return self.partition.largest * self.reader.shape[0]

    def read(self, groups: Array, crossing: Array, rank: int) -> None:
        """Read strips; the row groups ``crossing`` have been read across them."""
        width = Width.of(self._goal)
        wide = self.partition.sizes(groups) > 4 * width.first
        parts = [self._swept(group, width, crossing) for group in groups[wide]]
        if not wide.all():
            parts.append(self._whole(np.sort(groups[~wide]), replace(width, generous=True)))
        self._parts += parts
        self.groups = np.concatenate([self.groups, groups])
        self.indices = np.concatenate([part.lines for part in self._parts])
        self._has_gaps = self._has_gaps or any(_has_gaps(part.compact) for part in parts)
        chances = np.concatenate([self._chances(part) for part in self._parts])
        self.sample = Sample(
            self._completed() if self._has_gaps else list(self._parts), chances, rank
        )

    def _chances(self, part: _Part) -> Array:
        chances = -np.expm1(-self.expected_draws[self.partition.group_of(part.lines)])
        return chances if part.sketch is None else np.full(part.sketch.shape[1], chances.mean())

    def _whole(self, groups: Array, width: Width) -> _Part:
        lines = as_array(self.partition.members(groups))
        values = self.reader.columns(lines)
        if len(groups) > 1 or len(lines) < 16 or _has_gaps(values):
            return _Part(lines, lines, values)
        # Neighbouring columns are often nearly dependent, and all later work is with the sketch.
        s, vectors = right_singular(values, width.first)
        count = max(
            1, min(width.needed(s, 0.0, values.dtype), numerical_rank(s, values.dtype, 1 / 32))
        )
        sketch = materialise(Product(values, vectors[:, :count]), self.reader.allocate)
        return _Part(
            lines,
            lines,
            values,
            sketch,
            vectors[:, :count].conj().astype(values.dtype),
            energy(s[count:]),
        )

    def _swept(self, group: int, width: Width, at_hand: Array) -> _Part:
        goal, columns = self._goal, self.partition.members([group])
        settled = goal.tol is None or goal.n_columns is not None
        keep = 0 if not goal.skeleton else goal.columns if settled else None
        swept = sweep(self.reader, columns, width, keep, self._rng, at_hand)
        lines, dead, sketch, basis = (
            as_array(columns),
            swept.gaps.missing_rows,
            swept.left,
            swept.right,
        )
        if not len(swept.s):  # a column of zeros still tells which rows are missing
            sketch = self.reader.allocate((sketch.shape[0], 1), sketch.dtype)
            basis = np.eye(len(lines), 1, dtype=sketch.dtype)
        elif isinstance(sketch, np.ndarray):
            sketch *= swept.s.astype(sketch.real.dtype)
        else:
            sketch = Product(sketch, np.diag(swept.s))
        return _Part(
            lines,
            lines[swept.kept],
            blanked(swept.kept_values, dead),
            blanked(sketch, dead),
            basis,
            swept.lost,
        )

    def _completed(self) -> list[_Part]:
        """Fill the gaps of all the strips together, so that each informs the others."""
        stored = [
            [part.values] if part.sketch is None else [part.values, part.sketch]
            for part in self._parts
        ]
        together = SideBySide([tall for talls in stored for tall in talls])
        dead = per_row(lambda block: np.isnan(block).all(axis=1), together)
        self.missing_rows, live = np.flatnonzero(dead), np.flatnonzero(~dead)
        counts = map_blocks(
            lambda rows: np.isnan(together[rows][~dead[rows]]).sum(axis=0), together
        )
        gaps = np.sum(list(counts), axis=0)
        if np.isin(gaps, (0, len(live))).all():
            filled = Mapped(together, np.nan_to_num)
        else:
            some = together[live[spread(len(live), _ROWS_FITTED, self._rng)]]
            self.scattered_share = float(np.mean(gaps[gaps < len(live)]) / len(live))
            filled = Mapped(
                together, fit_rows(some, self._goal.rank, self._goal.tol, self._rng).fill
            )
        whole, parts, first = materialise(filled, self.reader.allocate), [], 0
        for part, talls in zip(self._parts, stored, strict=True):
            edges = first + np.cumsum([0, *(tall.shape[1] for tall in talls)])
            values, *sketch = (Picked(whole, np.arange(a, b)) for a, b in itertools.pairwise(edges))
            parts.append(replace(part, values=values, sketch=sketch[0] if sketch else None))
            first = edges[-1]
        return parts

    def is_redundant(self) -> bool:
        """Tell whether several of these single columns depend on the others, to rounding."""
        if (
            not self.reader.grid.by_entry
            or self._has_gaps
            or len(self.indices) < self._goal.columns
        ):
            return False
        return (
            0 < numerical_rank(self.sample.spectrum[0], self.reader.dtype) <= len(self.indices) - 5
        )

    def strips_that_revive(self, spare: float) -> Array:
        """Probe rows that look missing throughout; return a strip in which they have values."""
        grid, unread = self.reader.grid, np.setdiff1d(np.arange(self.partition.count), self.groups)
        if grid.by_entry or not len(self.missing_rows) or not len(unread):
            return no_indices()
        pieces = grid.rows.locate(self.missing_rows)
        count = int(min(_PROBES, 4 * len(pieces), spare / grid.chunk_size))
        probed = np.resize(self._rng.permutation(len(pieces)), max(count, 0))
        pairs = sorted(
            set(zip(probed.tolist(), self._rng.choice(unread, len(probed)).tolist(), strict=True))
        )
        jobs = (
            Job(
                self.missing_rows[pieces[at].positions],
                self.partition.members([g]),
                _count_observed,
                g,
            )
            for at, g in pairs
        )
        alive = [job.tag for job, (observed,) in self.reader.map(jobs) if observed]
        return np.array(alive[:1], np.int64)

    def determines_rows(self, rank: int) -> bool:
        """Tell whether, gaps being random, even an unlucky row has ``rank`` observed entries."""
        share = self.scattered_share
        observed = len(self.indices) * (1 - share)
        return (
            not share
            or observed - 5 * np.sqrt(observed * share) >= rank
            or len(self.groups) == self.partition.count
        )

    def tails(self, rank: int) -> tuple[float, float]:
        """Estimate from these columns the energy beyond a rank: in all, and as a share."""
        sample, count, size = self.sample, len(self.indices), self.partition.size
        # Fitting a few columns takes up more of their noise than fitting them all does, and what
        # was filled in has none.
        unfitted = 1 - self.scattered_share - rank / count
        if unfitted <= 0:
            return 0.0, 0.0
        s = sample.unbiased_values
        tail = (energy(s[rank:]) + sample.lost) * (1 - rank / size) / unfitted
        return tail * size / count, min(1.0, tail / (energy(s) + sample.lost)) if tail else 0.0
