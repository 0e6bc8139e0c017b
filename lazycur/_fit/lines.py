"""The columns that a search has read. Its rows are the same thing, for the transpose."""

from dataclasses import dataclass, replace

import numpy as np

from lazycur._fit.goal import Goal
from lazycur._fit.holdout import group_energies
from lazycur._fit.panels import Width
from lazycur._fit.ridge import Sketch
from lazycur._fit.sweep import sweep
from lazycur._linalg.completion import fit_rows
from lazycur._linalg.dense import adjoint, energy, row_energies, tail_energies
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.qr import right_singular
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
)
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.factors import among, blanked
from lazycur._results.report import no_indices
from lazycur._types import Array

_ROWS_FITTED = 4096


@dataclass(frozen=True)
class _Part:
    """Some whole columns, as ``sketch @ basis.T``; without a basis, the sketch is the columns."""

    lines: Array
    sketch: Tall
    basis: Array | None = None
    lost: float = 0.0
    kept: Array | None = None  #: where there is a basis, the columns that are held as they are
    kept_values: Tall | None = None

    def stored(self) -> list[Tall]:
        return [self.sketch] if self.kept_values is None else [self.sketch, self.kept_values]


class Lines:
    """Whole strips of columns: held as they are where narrow, compressed where wide."""

    def __init__(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> None:
        self.reader, self._goal, self._rng = reader.with_gaps(), goal, rng
        self.partition = reader.grid.columns
        self.groups, self.indices = no_indices(), no_indices()
        #: How many times over each group would have been drawn so far, on average.
        self.exposure = np.zeros(self.partition.count)
        #: The rows in which nothing has been observed.
        self.dead_rows = no_indices()
        self._read: list[_Part] = []  # as read, with NaN
        self._parts: list[_Part] = []  # without
        self._has_gaps = False

    def price(self, groups: Array, crossing: "Lines") -> int:
        """Return the most that reading these strips can cost."""
        return int(self.partition.sizes(groups).sum()) * self.reader.shape[0]

    def read(self, groups: Array, crossing: "Lines") -> None:
        """Read strips; those of ``crossing`` have been read across them."""
        width = Width.of(self._goal)
        wide = self.partition.sizes(groups) > 4 * width.first
        parts = [self._compressed(group, width, crossing.groups) for group in groups[wide]]
        if not wide.all():
            lines = as_array(self.partition.members(np.sort(groups[~wide])))
            parts.append(_Part(lines, self.reader.columns(lines)))
        self._read += parts
        self.groups = np.concatenate([self.groups, groups])
        self.indices = np.concatenate([part.lines for part in self._read])
        self._has_gaps = self._has_gaps or any(
            np.isnan(sum(map_blocks(lambda rows, p=part: energy(p.sketch[rows]), part.sketch)))
            for part in parts
        )
        self._parts = self._completed() if self._has_gaps else self._read
        self.sketch = SideBySide([part.sketch for part in self._parts])

    def _compressed(self, group: int, width: Width, at_hand: Array) -> _Part:
        goal, columns = self._goal, self.partition.members([group])
        settled = goal.tol is None or goal.n_columns is not None
        keep = 0 if not goal.skeleton else goal.columns if settled else None
        swept = sweep(self.reader, columns, width, keep, self._rng, at_hand)
        lines, dead = as_array(columns), swept.gaps.dead_rows
        sketch = swept.left
        if isinstance(sketch, np.ndarray):
            sketch *= swept.s.astype(sketch.real.dtype)
        else:
            sketch = Product(sketch, np.diag(swept.s))
        if not len(swept.s):  # a column of zeros still tells which rows are missing
            sketch = self.reader.allocate((sketch.shape[0], 1), sketch.dtype)
        basis = swept.right if len(swept.s) else np.eye(len(lines), 1, dtype=sketch.dtype)
        kept_values = blanked(swept.kept_values, dead)
        return _Part(
            lines, blanked(sketch, dead), basis, swept.lost, lines[swept.kept], kept_values
        )

    def _completed(self) -> list[_Part]:
        """Fill the gaps of all the strips together, so that each informs the others."""
        together = SideBySide([tall for part in self._read for tall in part.stored()])
        dead = per_row(lambda block: np.isnan(block).all(axis=1), together)
        self.dead_rows = np.flatnonzero(dead)
        gaps = sum(
            map_blocks(lambda rows: np.isnan(together[rows][~dead[rows]]).sum(axis=0), together)
        )
        live = np.flatnonzero(~dead)
        if np.isin(gaps, (0, len(live))).all():
            fill = np.nan_to_num
        else:
            some = together[live[spread(len(live), _ROWS_FITTED, self._rng)]]
            fill = fit_rows(some, self._goal.rank, self._goal.tol, self._rng).fill
        filled = materialise(Mapped(together, fill), self.reader.allocate)
        parts, first = [], 0
        for part in self._read:
            stored = []
            for tall in part.stored():
                stored.append(Picked(filled, np.arange(first, first + tall.shape[1])))
                first += tall.shape[1]
            parts.append(
                replace(part, sketch=stored[0], kept_values=stored[1] if stored[1:] else None)
            )
        return parts

    def _chances(self) -> Array:
        """Return the chance that each column of the sketch had of being read."""
        groups = (
            self.partition.group_of(
                part.lines if part.basis is None else part.lines[:1].repeat(part.basis.shape[1])
            )
            for part in self._parts
        )
        return np.asarray(-np.expm1(-self.exposure[np.concatenate(list(groups))]))

    def weighted(self) -> Sketch:
        """Return the sketch. The weights go half way to unbiased ones, which are too noisy."""
        weights = self._chances() ** -0.25
        return Sketch(self.sketch, weights / np.sqrt(np.mean(weights**2)))

    def reduce(self, tall: Tall) -> Array:
        """Return the rows of ``tall`` at these columns, combined as the sketch combines them."""
        at = ((part.basis, tall[part.lines]) for part in self._parts)
        return np.vstack([rows if basis is None else adjoint(basis) @ rows for basis, rows in at])

    def aim(self) -> Array:
        """Return the energy of each row group."""
        return group_energies(self.sketch, self.reader.grid.rows)

    def least_error(self, rank: int) -> float:
        """Estimate the best relative error at a rank, from how far these columns are from it."""
        scales = self._chances() ** -0.5
        s, _ = right_singular(Product(self.sketch, np.diag(scales)), rank)
        lost = sum(part.lost for part in self._parts) * float(np.mean(scales**2))
        tails, count, size = tail_energies(s) + lost, len(self.indices), self.partition.size
        if count <= rank or not tails[0]:
            return 0.0
        # Fitting a few columns takes up more of their noise than fitting them all does.
        unfitted = (1 - rank / size) / (1 - rank / count)
        return float(np.sqrt(min(1, tails[min(rank, len(s))] / tails[0] * unfitted)))

    def compare(self, model: LowRank, skipped: Array) -> tuple[float, float]:
        """Return the energy of a model's residual on these columns, and their own, less some rows."""
        skipped, height = np.sort(skipped), self.reader.shape[0]
        maps = []
        for part in self._parts:
            right = model.right[part.lines]
            if part.basis is None:
                maps.append((part.sketch, None, right))
            else:  # in coordinates of the span of both
                r = np.linalg.qr(np.hstack([part.basis, right]), mode="r")
                maps.append((part.sketch, r[:, : part.basis.shape[1]], r[:, part.basis.shape[1] :]))

        def on_block(rows: slice) -> Array:
            left, sums = model.left[rows], np.zeros(2)
            counted = ~among(as_array(rows), skipped) if len(skipped) else slice(None)
            for sketch, own, right in maps:
                values = sketch[rows] if own is None else sketch[rows] @ own.T
                sums += (
                    row_energies(values - left @ right.T)[counted].sum(),
                    row_energies(values)[counted].sum(),
                )
            return sums

        lost = sum(part.lost for part in self._parts) * (1 - len(skipped) / height)
        residual, total = sum(map_blocks(on_block, self.sketch), np.zeros(2)) + lost
        return float(residual), float(total)

    def candidates(self) -> tuple[Array, Tall]:
        """Return the columns that are held as they are, and their values."""
        held = [
            (p.lines, p.sketch)
            if p.kept is None or p.kept_values is None
            else (p.kept, p.kept_values)
            for p in self._parts
        ]
        return np.concatenate([lines for lines, _ in held]), SideBySide([tall for _, tall in held])
