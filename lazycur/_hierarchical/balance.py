"""Powers of two that bring rows and columns in very different units to one size.

The border of a kriging system, or an observation with a huge error bar, makes a matrix look
singular that is not. Such a matrix is held as it is, but factored and judged in balance.

A line's size is its diagonal entry, or where that is smaller, its typical entry in the surveyed
lines. The largest entry would not do: one large line would make all that cross it look large.
"""

import warnings
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.tree import LEAF_SIZE, Side
from lazycur._types import Array

# Each constant is the base-2 logarithm of a ratio of sizes.
#: A build for solves balances a matrix whose largest and smallest rows differ by so much. With
#: less, it can reach its residual in the given units, by compressing more closely.
_WIDE = 10
#: The same for a build for products. It also applies to a row with a zero on the diagonal, such as
#: a kriging border, whose scale enters the condition number squared.
_NOTICEABLE = 5
_ORDINARY = 3  # a row this close to the typical size is not scaled
_MOST = 128  # the largest scaling, so that squared weights cannot overflow
#: If the quartiles of a row's surveyed entries are further apart, those entries reflect distance
#: and not the row's size, and only its diagonal entry is used.
_LEVEL = 6
_PEAKED = 10  # a row is not scaled up if that would put an entry so far above the typical size
#: A few large rows, such as a border, are compressed up to so much more closely than balance alone
#: would ask. That keeps their residual small in the given units, and adds little to the ranks.
_FEW_LIFTED = 20


class Balance(NamedTuple):
    """What each row and each column is multiplied by, by position."""

    rows: Array
    columns: Array

    def applied(self, block: Array, rows: Array, columns: Array) -> Array:
        """Return a block of the balanced matrix, given that of the matrix."""
        return np.asarray(block * self.rows[rows, None] * self.columns[columns])

    def leaves(self, side: Side, diagonal: list[Array]) -> list[Array]:
        """Return the blocks of the leaves, balanced."""
        return [self.applied(b, leaf, leaf) for b, leaf in zip(diagonal, side.leaves, strict=True)]

    @property
    def is_mild(self) -> bool:
        """Whether the scales are so close that a preconditioner can be factored unscaled."""
        return self.skew is None and bool(np.ptp(np.log2(self.rows)) < _WIDE)

    @property
    def skew(self) -> Array | None:
        """The z for which ``z[:, None] * A / z`` has rows like its columns; None if A has."""
        return None if np.array_equal(*self) else np.sqrt(self.rows / self.columns)

    def weights(self, side: Side, diagonal: list[Array]) -> Array:
        """Return how much a squared error counts at each point, once any `skew` is taken out.

        A small line is held as closely as if it were balanced. A large one is allowed an error in
        proportion only if its entries off the diagonal are large too.
        """
        balanced = [np.abs(block) for block in self.leaves(side, diagonal)]
        beside = np.concatenate([(b - np.diag(b.diagonal())).max(axis=1) for b in balanced])
        lift = np.median(beside) / np.maximum(beside, 2.0**-_MOST * np.median(beside) or 1)
        scales = np.sqrt(self.rows * self.columns)
        if np.count_nonzero(scales * lift < 2.0**-_ORDINARY) < LEAF_SIZE / 4:
            lift = np.maximum(lift, 2.0**_FEW_LIFTED)
        return np.asarray(np.maximum(scales, np.minimum(scales * lift, 1)) ** 2)


def balance_of(
    side: Side, diagonal: list[Array], rows: Array, columns: Array, for_solves: bool
) -> Balance | None:
    """Return the balance of a square matrix, or None if it needs none.

    ``rows`` are a few whole rows, and ``columns`` the same columns transposed, in the user's order.
    """
    least = _WIDE if for_solves else _NOTICEABLE
    with np.errstate(divide="ignore", invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        own = np.log2(np.abs(np.concatenate([block.diagonal() for block in diagonal])))
        typical = np.median(own)
        if np.ptp(own) < least and np.log2(np.abs(rows).max()) < typical + least:
            return None
        down, across = (np.log2(np.abs(lines[:, side.order])) for lines in (rows, columns))
        low, middle, high = np.quantile(
            (across + down) / 2, [0.25, 0.5, 0.75], axis=0, method="nearest"
        )
        far = np.where(high - low < _LEVEL, middle, -np.inf)
        typical = np.quantile(np.maximum(own, far), 0.5, method="nearest")
        sizes = np.nan_to_num(np.maximum((own - typical) / 2, far - typical), posinf=0, neginf=0)
        skews = 0 * sizes if rows is columns else _skews(side, diagonal, sizes, across - down)
    skews = skews.clip(-np.abs(sizes), np.abs(sizes))
    exponents = -np.round([sizes + skews, sizes - skews]).clip(-_MOST, _MOST)
    exponents[np.abs(exponents) <= _ORDINARY] = 0
    balanced = [np.abs(block) for block in Balance(*2**exponents).leaves(side, diagonal)]
    peaks = np.concatenate([np.maximum(block, block.T).max(axis=1) for block in balanced])
    exponents[:, (peaks > 2 ** (typical + _PEAKED)) & (sizes < 0)] = 0
    if np.abs(exponents[:, np.isinf(own)]).max(initial=0) >= _NOTICEABLE:
        return Balance(*2**exponents)
    return Balance(*2**exponents) if np.ptp(exponents, axis=1).max() >= least else None


def _skews(side: Side, diagonal: list[Array], sizes: Array, ratios: Array) -> Array:
    """Return half the logarithm of each row's size over that of the column of the same index.

    That shows in the ``ratios`` of its surveyed entries to their mirror images. Where those are
    all zero, it is taken to be proportional to ``sizes``, with a slope fitted to the leaves.
    """
    moment = spread = 0.0
    for block, leaf in zip(diagonal, side.leaves, strict=True):
        within = np.log2(np.abs(block)) - np.log2(np.abs(block.T))
        steps = (sizes[leaf, None] - sizes[leaf])[np.isfinite(within)]
        moment, spread = moment + steps @ within[np.isfinite(within)] / 2, spread + steps @ steps
    alike = sizes * (moment / spread if spread else 0)
    # Each surveyed line's own skew is in all of its ratios.
    excess = np.where(np.isfinite(ratios), ratios / 2 - alike, np.nan)
    excess -= np.nanmedian(excess, axis=1, keepdims=True)
    return np.asarray(alike + np.nan_to_num(np.nanmedian(excess, axis=0)))
