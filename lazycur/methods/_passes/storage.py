"""What the passes store at their peak, and what they add to a checkpoint, from metadata alone."""

import math
from typing import NamedTuple

from lazycur._goal import Goal
from lazycur._linalg.dense import double
from lazycur._oracle.reader import Reader
from lazycur._oracle.session import MOST_LOGGED
from lazycur.methods._passes.bands import PROBES
from lazycur.methods._passes.first_pass import candidate_columns, candidate_rows, pass_width
from lazycur.methods._passes.krylov import most_vectors
from lazycur.methods._passes.sweep import sweep_step
from lazycur.methods._passes.tiling import Tiling, panels_per_run, returned_bytes
from lazycur.methods._passes.treatment import FIGURES_PER_VARIABLE
from lazycur.methods._passes.width import Width

#: Copies of the left factor in a pass by tiles: two for the band being swept, three from bands that
#: wait to be merged, and the merged one.
_MERGED_COPIES = 6
#: Of a sample's right vectors: the old, the new before and after correction, and the joint ones.
_SAMPLE_COPIES = 4


class Storage(NamedTuple):
    """The bytes that some passes store."""

    factors: float  #: in memory as far as they fit, and else on disk
    checkpoint: float


def _logged(upright: Reader, tiling: Tiling, directions: int) -> float:
    """Return what a pass logs, if each panel returns so many directions both ways."""
    step = sweep_step(upright, tiling.band_width(upright), Width(directions, None))
    across = returned_bytes(upright, step, directions)
    if across > MOST_LOGGED:
        step *= panels_per_run(upright, step, directions, bands=tiling.count)
    returned = min(directions, step * upright.grid.rows.largest)
    return (
        returned_bytes(upright, step, returned)
        + tiling.count * upright.shape[0] * directions * upright.dtype.itemsize
    )


def _table(reader: Reader, treated: bool) -> int:
    return treated * FIGURES_PER_VARIABLE * reader.shape[1] * double(reader.dtype).itemsize


def of_sweep(reader: Reader, goal: Goal, tiling: Tiling, treated: bool, last: bool) -> Storage:
    """Return the storage of a first pass, with the result that is made of it."""
    upright, size = tiling.upright(reader), reader.dtype.itemsize
    goal, (m, n) = goal.T if tiling.transposed else goal, upright.shape
    width = pass_width(upright, goal, tiling, last)
    kept = min(max(width.first, width.if_noisy), m, n)
    # A factor is stored as its panels come, and again when merged, unless that fits over it.
    copies = 1 + (kept > width.first)
    vectors = (
        (copies * m + treated * n)
        if tiling.count == 1
        else _MERGED_COPIES * m + (copies + treated) * n
    )
    entries = kept * vectors + goal.rows * n + goal.columns * m
    lines = 2 * PROBES * m * (tiling.count > 1)
    if goal.skeleton:
        columns = tiling.count * (candidate_columns(goal, tiling) or 2 * kept)
        lines += columns * m + candidate_rows(upright, goal) * n * (tiling.count > 1)
    logged = _logged(upright, tiling, kept + 2 * FIGURES_PER_VARIABLE * treated) + lines * size
    return Storage((entries + lines) * size + _table(reader, treated), logged)


def of_steps(reader: Reader, goal: Goal, tiling: Tiling, treated: bool, passes: int) -> Storage:
    """Return the storage of so many passes of Krylov steps, with their result."""
    upright, width = tiling.upright(reader), min(Width(goal.rank, goal.tol).first, *reader.shape)
    image, basis = upright.shape if tiling.count == 1 else sorted(upright.shape, reverse=True)
    steps = passes // tiling.passes_per_step
    wanted, most = steps * width, most_vectors(reader, width)
    vectors = min(wanted if wanted <= most else math.ceil(1.5 * most), 2 * basis)  # with a restart
    entries = vectors * (image + 2 * basis) + (width + goal.first_rank) * (image + basis)
    factors = entries * reader.dtype.itemsize + _table(reader, treated)
    return Storage(factors, steps * _logged(upright, tiling, width))


def of_gram(upright: Reader, step: int) -> float:
    """Return what a pass for the Gram matrix logs, in panels of ``step`` groups."""
    rows = upright.shape[1] * double(upright.dtype).itemsize // upright.dtype.itemsize
    logged = returned_bytes(upright, step, rows)
    return logged / (panels_per_run(upright, step, rows) if logged > MOST_LOGGED else 1)


def of_sample(
    sample: Reader, goal: Goal, tiling: Tiling, treated: bool, by_variable: bool
) -> Storage:
    """Return the storage of a round of sampling, and of its test."""
    factors, logged = of_sweep(sample, goal, tiling, treated, True)
    joint = (
        _SAMPLE_COPIES
        * Width(goal.rank, goal.tol).first
        * sample.shape[not by_variable]
        * sample.dtype.itemsize
    )
    return Storage(factors + joint + 2 * _table(sample, treated), 2 * logged)
